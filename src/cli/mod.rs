//! The command line.

mod sim;
mod sweep;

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
    /// Simulate a scenario once
    Sim(sim::Args),
    /// Simulate scenarios over variants, a parameter and seeds, and report the means
    Sweep(sweep::Args),
}

/// What a subcommand returns. The error is printed as one line.
type Outcome = Result<(), Box<dyn std::error::Error>>;

fn dispatch(command: Command) -> Outcome {
    match command {
        Command::Sim(args) => sim::run(args),
        Command::Sweep(args) => sweep::run(args),
    }
}

/// Runs the `odmrpd` command with the process's arguments.
#[allow(unreachable_code)]
pub fn main() -> ExitCode {
    match dispatch(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("odmrpd: {error}");
            ExitCode::FAILURE
        }
    }
}
