//! `odmrpd doctor`.

use std::path::{Path, PathBuf};

use super::Outcome;
use super::ask::print;
use crate::config::{Config, DEFAULT_CONFIG, DaemonKeys, InterfaceKeys, Role};
use crate::daemon::control::{self, AskError, Request};
use crate::daemon::report::{Flow, Status};
use crate::dataplane::Origin;
use crate::doctor::{self, Finding, Findings, Level, Patient};
use crate::protocol::{BitRate, Settings};

#[derive(clap::Args)]
pub struct Args {
    /// The config file [default: /etc/odmrpd/odmrpd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check this mesh interface in place of the daemon's or the config's; may be repeated
    #[arg(long, value_name = "NAME")]
    interface: Vec<String>,
    /// The daemon's control socket [default: the config's]
    #[arg(long, value_name = "PATH", env = "ODMRPD_SOCKET")]
    socket: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    let mut findings = Findings::default();
    let default = Some(PathBuf::from(DEFAULT_CONFIG)).filter(|file| file.exists());
    let config = (args.config.or(default)).and_then(|file| read_config(&file, &mut findings));
    let Config { daemon, router } = config.unwrap_or_else(|| Config {
        daemon: DaemonKeys::default(),
        router: Settings::default(),
    });
    let socket = args.socket.unwrap_or(daemon.control_socket);
    let status = ask_daemon(&socket, &mut findings);
    let flows =
        (status.as_ref()).and_then(|_| control::ask::<Vec<Flow>>(&socket, Request::Flows).ok());
    let from_mesh = (flows.iter().flatten()).filter(|flow| flow.origin == Some(Origin::Mesh));

    let keys = |name: &String, role: Role| InterfaceKeys {
        name: name.clone(),
        role,
    };
    let running = status.iter().flat_map(|status| &status.interfaces);
    let choices = [
        Vec::from_iter(args.interface.iter().map(|name| keys(name, Role::Mesh))),
        Vec::from_iter(running.map(|one| keys(&one.name, one.role))),
        daemon.interfaces,
    ];
    let read_rate = (status.as_ref()).and_then(|status| status.readings.bit_rate_bps.as_ref());
    let given_rate = read_rate
        .map(|rate| BitRate(rate.value))
        .or(daemon.readings.fixed.bit_rate);
    let patient = Patient {
        interfaces: (choices.into_iter().find(|all| !all.is_empty()))
            .unwrap_or_else(doctor::radios),
        broadcast_rate: given_rate.unwrap_or(router.channel_capacity),
        status,
        senders: from_mesh.map(|flow| flow.source).collect(),
    };
    doctor::examine(&patient, &mut findings)?;

    match args.json {
        true => print(&(serde_json::to_string_pretty(&findings.all)? + "\n"))?,
        false => print(&String::from_iter(findings.all.iter().map(paragraph)))?,
    }
    match findings
        .all
        .iter()
        .filter(|one| one.level == Level::Fault)
        .count()
    {
        0 => Ok(()),
        1 => Err("1 fault keeps this node from routing as it should".into()),
        faults => Err(format!("{faults} faults keep this node from routing as it should").into()),
    }
}

fn read_config(file: &Path, findings: &mut Findings) -> Option<Config> {
    match Config::read(file) {
        Ok(config) => {
            findings.ok("config", format!("{} is valid.", file.display()));
            Some(config)
        }
        Err(error) => {
            let cure = "mend it until `odmrpd check` accepts it";
            findings.add(Level::Fault, "config", format!("{error}."), cure);
            None
        }
    }
}

fn ask_daemon(socket: &Path, findings: &mut Findings) -> Option<Status> {
    let answer = control::ask::<Status>(socket, Request::Status);
    match &answer {
        Ok(status) => {
            let (variant, forwarder) = (status.variant, status.forwarder);
            findings.ok(
                "daemon",
                format!("The daemon runs {variant}, and forwards with {forwarder}."),
            );
            if let Some((text, cure)) = status.slow_channel() {
                findings.add(Level::Warning, "channel-capacity", text, cure);
            }
            for interface in &status.interfaces {
                if let Some(problem) = &interface.problem {
                    let text = format!("The daemon cannot use {}.", interface.name);
                    findings.add(Level::Fault, "daemon", text, problem);
                }
            }
        }
        Err(AskError::NoDaemon(_)) => {
            let text = format!("No daemon answers on {}.", socket.display());
            findings.add(
                Level::Note,
                "daemon",
                text,
                "start it, or name its socket with --socket",
            );
        }
        Err(error) => findings.add(
            Level::Warning,
            "daemon",
            "The daemon cannot be asked.",
            error.to_string(),
        ),
    }
    answer.ok()
}

fn paragraph(finding: &Finding) -> String {
    let place = (finding.interface.as_ref()).map_or(String::new(), |name| format!("{name}: "));
    let cure =
        (finding.cure.as_ref()).map_or(String::new(), |cure| format!("{:8}Cure: {cure}.\n", ""));
    format!("{:8}{place}{}\n{cure}", finding.level.name(), finding.text)
}
