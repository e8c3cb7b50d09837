//! `odmrpd completions` and `odmrpd manual`: what a package installs beside the program.

use std::fs;
use std::path::{Path, PathBuf};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::{Cli, Outcome};

/// The sections of the main page that the command line does not tell.
const APPENDIX: &str = include_str!("manual.roff");

#[derive(clap::Args)]
pub struct CompletionsArgs {
    /// The shell that is to read it
    shell: Shell,
}

#[derive(clap::Args)]
pub struct ManualArgs {
    /// Where to write them; it is made if it is not there
    folder: PathBuf,
}

pub fn completions(args: CompletionsArgs) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "odmrpd", &mut script);
    super::ask::print(&String::from_utf8(script)?)
}

pub fn manual(ManualArgs { folder }: ManualArgs) -> Outcome {
    let mut top = Cli::command().disable_help_subcommand(true);
    top.build();
    let written = fs::create_dir_all(&folder).and_then(|()| {
        write_page(&top, &folder, APPENDIX)?;
        let see_also = ".SH SEE ALSO\n.BR odmrpd (1)\n";
        (top.get_subcommands()).try_for_each(|command| write_page(command, &folder, see_also))
    });
    Ok(written.map_err(|error| format!("cannot write to {}: {error}", folder.display()))?)
}

fn write_page(command: &Command, folder: &Path, appendix: &str) -> std::io::Result<()> {
    let man = Man::new(command.clone()).source(concat!("odmrpd ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render(&mut page)?;
    page.extend(appendix.as_bytes());
    fs::write(folder.join(man.get_filename()), page)
}
