//! `odmrpd keygen`.

use std::path::PathBuf;

use super::Outcome;
use crate::config::make_key;

#[derive(clap::Args)]
pub struct Args {
    /// The file to make; only its owner can read it
    #[arg(value_name = "FILE")]
    file: PathBuf,
}

pub fn run(Args { file }: Args) -> Outcome {
    let id = make_key(&file)?.id();
    super::ask::print(&format!(
        "wrote key {id} to {file:?}; copy it to every node, and name it in `key-files` under [auth]\n"
    ))
}
