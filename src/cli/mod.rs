//! The command line.

mod ask;
mod cells;
mod doctor;
mod generate;
mod history;
pub mod history_page;
mod keygen;
mod map;
mod map_layout;
pub mod map_page;
mod map_rows;
pub mod map_table;
mod moment;
mod run;
mod show;
#[cfg(feature = "sim")]
mod sim;
#[cfg(feature = "sim")]
mod sweep;
mod trace;
mod watch;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// IP multicast across Wi-Fi ad-hoc meshes, routed by ODMRP and forwarded by the kernel
#[derive(Parser)]
#[command(name = "odmrpd", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon
    Run(run::Args),
    /// Check a config file, and change nothing
    Check(run::CheckArgs),
    /// Check the kernel, the interfaces and the radios, and print a cure for each fault
    Doctor(doctor::Args),
    /// Print what the running daemon knows
    Show(show::Args),
    /// Follow neighbours, signal and flow rates as they change
    Watch(watch::Args),
    /// Say where a group's flows stand on this node, and what stops them
    Why(ask::WhyArgs),
    /// Tell what has happened on this node in the last day, worst first
    History(history::Args),
    /// Ask the mesh for each source's path to this node, and where its packets stop
    Trace(trace::Args),
    /// Ask the mesh for all its nodes and links
    Map(map::Args),
    /// Make the running daemon read its config file again
    Reload(ask::Socket),
    /// Make a key that authenticates control traffic
    Keygen(keygen::Args),
    /// Simulate a scenario once
    #[cfg(feature = "sim")]
    Sim(sim::Args),
    /// Simulate scenarios over variants, a parameter and seeds, and report the means
    #[cfg(feature = "sim")]
    Sweep(sweep::Args),
    /// Print a shell's completion script
    Completions(generate::CompletionsArgs),
    /// Write the man pages into a folder
    Manual(generate::ManualArgs),
}

/// What a subcommand returns. The error is printed as one line.
type Outcome = Result<(), Box<dyn std::error::Error>>;

fn dispatch(command: Command) -> Outcome {
    match command {
        Command::Run(args) => run::run(args),
        Command::Check(args) => run::check(args),
        Command::Doctor(args) => doctor::run(args),
        Command::Show(args) => show::run(args),
        Command::Watch(args) => watch::run(args),
        Command::Why(args) => ask::why(args),
        Command::History(args) => history::run(args),
        Command::Trace(args) => trace::run(args),
        Command::Map(args) => map::run(args),
        Command::Reload(socket) => ask::reload(socket),
        Command::Keygen(args) => keygen::run(args),
        #[cfg(feature = "sim")]
        Command::Sim(args) => sim::run(args),
        #[cfg(feature = "sim")]
        Command::Sweep(args) => sweep::run(args),
        Command::Completions(args) => generate::completions(args),
        Command::Manual(args) => generate::manual(args),
    }
}

/// Runs the `odmrpd` command with the process's arguments.
pub fn main() -> ExitCode {
    match dispatch(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("odmrpd: {error}");
            ExitCode::FAILURE
        }
    }
}
