//! `odmrpd run` and `odmrpd check`.

use std::path::PathBuf;

use super::Outcome;
use crate::config::{Config, DEFAULT_CONFIG, DEFAULT_SOCKET, DaemonKeys, InterfaceKeys, Role};
use crate::daemon::{self, report::Auth, report::list};
use crate::protocol::Variant;

#[derive(clap::Args)]
pub struct Args {
    /// The config file
    #[arg(long, value_name = "FILE", default_value = DEFAULT_CONFIG)]
    #[arg(conflicts_with_all = ["interface", "lan", "variant", "socket"])]
    config: PathBuf,
    /// Run with no file, on this mesh interface; may be repeated
    #[arg(long, value_name = "NAME")]
    interface: Vec<String>,
    /// With --interface: join this LAN to the mesh; may be repeated
    #[arg(long, value_name = "NAME", requires = "interface")]
    lan: Vec<String>,
    /// With --interface: the protocol variant
    #[arg(long, value_name = "NAME", requires = "interface")]
    variant: Option<Variant>,
    /// With --interface: where to put the control socket
    #[arg(long, value_name = "PATH", requires = "interface", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
}

#[derive(clap::Args)]
pub struct CheckArgs {
    /// The config file
    #[arg(value_name = "FILE", default_value = DEFAULT_CONFIG)]
    file: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    if args.interface.is_empty() {
        return Ok(daemon::run(Config::read(&args.config)?, Some(args.config))?);
    }
    let with = |role| move |name| InterfaceKeys { name, role };
    let mesh = args.interface.into_iter().map(with(Role::Mesh));
    let keys = DaemonKeys {
        interfaces: mesh
            .chain(args.lan.into_iter().map(with(Role::Lan)))
            .collect(),
        control_socket: args.socket,
        ..DaemonKeys::default()
    };
    Ok(daemon::run(Config::from_flags(keys, args.variant)?, None)?)
}

pub fn check(args: CheckArgs) -> Outcome {
    let Config { daemon, router, .. } = Config::read(&args.file)?;
    let interfaces = (daemon.interfaces.iter()).map(|i| format!("{} ({})", i.name, i.role));
    let (variant, interfaces) = (router.variant, list(interfaces, ""));
    let auth = Auth::of(&daemon.keyring()?).map(|auth| format!(", {auth}"));
    let auth = auth.unwrap_or_default();
    let ports = match list(router.broadcast_ports(), "") {
        ports if ports.is_empty() => ports,
        ports => format!(", with broadcasts to {ports}"),
    };
    super::ask::print(&format!("ok: {variant} on {interfaces}{auth}{ports}\n"))
}
