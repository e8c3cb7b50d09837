//! The daemon's config file: its own keys, beside the router's.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::bundle::Bundle;
use super::keys::AuthKeys;
use super::{Document, FileError, ReadingsKeys, RouterKeys, includes};
use crate::diagnostics::account::MAX_NAME;
use crate::protocol::{BadSetting, GroupRange, Keyring, Settings, Variant, named_enum};

pub const DEFAULT_CONFIG: &str = "/etc/odmrpd/odmrpd.toml";
pub const DEFAULT_SOCKET: &str = "/run/odmrpd/control.sock";
/// The kernel takes at most 31 next hops in a forwarding entry.
const MAX_INTERFACES: usize = 31;

named_enum! {
    pub enum ForwarderChoice {
        Auto = "auto",
        Mroute = "mroute",
        Tc = "tc",
    }
}

named_enum! {
    #[derive(Default)]
    pub enum Role {
        #[default]
        Mesh = "mesh",
        Lan = "lan",
    }
}

named_enum! {
    pub enum LogLevel {
        Error = "error",
        Warn = "warn",
        Info = "info",
        Debug = "debug",
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Config {
    pub daemon: DaemonKeys,
    pub router: Settings,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct DaemonKeys {
    pub include: Vec<String>,
    pub forwarder: ForwarderChoice,
    pub control_socket: PathBuf,
    pub history_file: Option<PathBuf>,
    pub multicast_route: bool,
    pub routed_groups: Vec<GroupRange>,
    pub log_level: LogLevel,
    #[serde(rename = "interface")]
    pub interfaces: Vec<InterfaceKeys>,
    pub auth: Option<AuthKeys>,
    pub lan: LanKeys,
    pub metrics: Option<MetricsKeys>,
    pub readings: ReadingsKeys,
    pub survey: SurveyKeys,
}

const OWN_KEYS: &[&str] = &[
    "include",
    "forwarder",
    "control-socket",
    "history-file",
    "multicast-route",
    "routed-groups",
    "log-level",
    "interface",
    "auth",
    "lan",
    "metrics",
    "readings",
    "survey",
];

impl Default for DaemonKeys {
    fn default() -> Self {
        Self {
            include: Vec::new(),
            forwarder: ForwarderChoice::Auto,
            control_socket: DEFAULT_SOCKET.into(),
            history_file: None,
            multicast_route: true,
            routed_groups: GroupRange::EVERY_GROUP.into(),
            log_level: LogLevel::Info,
            interfaces: Vec::new(),
            auth: None,
            lan: LanKeys::default(),
            metrics: None,
            readings: ReadingsKeys::default(),
            survey: SurveyKeys::default(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct InterfaceKeys {
    pub name: String,
    #[serde(default)]
    pub role: Role,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct LanKeys {
    #[serde(with = "humantime_serde")]
    pub query_interval: Duration,
    /// A listener may leave this many queries in a row unanswered.
    pub missed_queries: u8,
}

impl Default for LanKeys {
    fn default() -> Self {
        Self {
            query_interval: Duration::from_secs(60),
            missed_queries: 5,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MetricsKeys {
    pub address: std::net::IpAddr,
    pub port: u16,
}

impl Default for MetricsKeys {
    fn default() -> Self {
        Self {
            address: Ipv4Addr::LOCALHOST.into(),
            port: 9269,
        }
    }
}

/// What this node tells `odmrpd trace` and `odmrpd map`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct SurveyKeys {
    pub answer: bool,
    pub name: Option<String>,
    pub share_position: bool,
}

impl Default for SurveyKeys {
    fn default() -> Self {
        Self {
            answer: true,
            name: None,
            share_position: false,
        }
    }
}

impl MetricsKeys {
    pub fn socket_address(self) -> SocketAddr {
        (self.address, self.port).into()
    }
}

impl Config {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::join(includes::read_all(path)?)
    }

    /// One file alone, without those that it includes.
    #[cfg(any(test, fuzzing))]
    pub fn parse(document: &Document) -> Result<Self, FileError> {
        Self::join(vec![document.clone()])
    }

    fn join(documents: Vec<Document>) -> Result<Self, FileError> {
        let (bundle, mut daemon, router) = Bundle::parse::<DaemonKeys>(documents, OWN_KEYS)?;
        let place = |key: &str, path: &mut PathBuf| *path = bundle.beside(key, path);
        place("control-socket", &mut daemon.control_socket);
        place("readings.power-supply", &mut daemon.readings.power_supply);
        (daemon.history_file.iter_mut()).for_each(|file| place("history-file", file));
        (daemon.readings.file.iter_mut()).for_each(|file| place("readings.file", file));
        daemon.validate().map_err(|bad| bundle.locate(&bad))?;
        for file in daemon.auth.iter_mut().flat_map(|auth| &mut auth.key_files) {
            place("auth.key-files", file);
        }
        Ok(Self { daemon, router })
    }

    /// The config of a daemon that has only its command line.
    pub fn from_flags(daemon: DaemonKeys, variant: Option<Variant>) -> Result<Self, BadSetting> {
        daemon.validate()?;
        let mut keys = RouterKeys::default();
        if let Some(variant) = variant {
            keys.set("variant", variant.name().into());
        }
        let router = keys.resolve()?;
        Ok(Self { daemon, router })
    }
}

impl DaemonKeys {
    /// Reads the key files. With no `[auth]`, the keyring is empty.
    pub fn keyring(&self) -> Result<Keyring, FileError> {
        (self.auth.as_ref()).map_or(Ok(Keyring::default()), AuthKeys::keyring)
    }

    fn validate(&self) -> Result<(), BadSetting> {
        let require = |holds: bool, key: &str, reason: &str| {
            holds
                .then_some(())
                .ok_or_else(|| BadSetting::new(key, reason))
        };
        require(
            self.interfaces.iter().any(|i| i.role == Role::Mesh),
            "interface",
            "no mesh interface is named; add [[interface]] with name = \"wlan0\"",
        )?;
        require(
            self.interfaces.len() <= MAX_INTERFACES,
            "interface",
            &format!("at most {MAX_INTERFACES} interfaces can be routed"),
        )?;
        for (index, InterfaceKeys { name, .. }) in self.interfaces.iter().enumerate() {
            let key = format!("interface.{index}.name");
            let rule = "1 to 15 bytes with no space, `/` or `:`";
            let reason = format!("{name:?} cannot name an interface; a name is {rule}");
            require(is_interface_name(name), &key, &reason)?;
            let first = self.interfaces[..index].iter().all(|i| &i.name != name);
            require(first, &key, &format!("{name:?} is named twice; remove one"))?;
        }
        self.auth.iter().try_for_each(AuthKeys::validate)?;
        require(
            (1..108).contains(&self.control_socket.as_os_str().len()),
            "control-socket",
            "a socket's path has 1 to 107 bytes",
        )?;
        require(
            (1..=3600).contains(&self.lan.query_interval.as_secs()),
            "lan.query-interval",
            "it must be between 1s and 1h",
        )?;
        require(
            (self.survey.name.as_ref()).is_none_or(|name| name.chars().count() <= MAX_NAME),
            "survey.name",
            &format!("a name has at most {MAX_NAME} characters"),
        )?;
        require(
            self.metrics.is_none_or(|metrics| metrics.port != 0),
            "metrics.port",
            "it must be between 1 and 65535; remove [metrics] to turn them off",
        )
    }
}

/// As the kernel's `dev_valid_name`, and with no control characters.
fn is_interface_name(name: &str) -> bool {
    let odd = |c: char| c.is_whitespace() || c.is_control() || matches!(c, '/' | ':');
    (1..16).contains(&name.len()) && !matches!(name, "." | "..") && !name.contains(odd)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Config, String> {
        let document = Document::new(Path::new("/etc/o.toml"), text.into());
        Config::parse(&document).map_err(|error| error.to_string())
    }

    #[test]
    fn one_interface_is_enough_and_metrics_stay_on_loopback() {
        let plain = parse("[[interface]]\nname = \"wlan0\"").unwrap().daemon;
        assert_eq!(
            (plain.interfaces[0].role, plain.metrics),
            (Role::Mesh, None)
        );
        let config = parse("[[interface]]\nname = \"wlan0\"\n[metrics]\nport = 1").unwrap();
        assert!(config.daemon.metrics.unwrap().address.is_loopback());
    }

    #[test]
    fn a_fault_has_its_line_and_cure() {
        let wlan0 = "[[interface]]\nname = \"wlan0\"\n";
        for (text, expected) in [
            (String::new(), "/etc/o.toml: `interface`: no mesh interface"),
            (
                wlan0.repeat(2),
                ":4: `interface.1.name`: \"wlan0\" is named twice",
            ),
            (
                wlan0.replace('0', "\\n"),
                ":2: `interface.0.name`: \"wlan\\n\" cannot",
            ),
            (
                format!("{wlan0}role = \"lam\""),
                ":3: unknown value `lam`; did you mean `lan`?",
            ),
            (
                format!("forwader = 1\n{wlan0}"),
                ":1: unknown key `forwader`; did you mean `forwarder`?",
            ),
            (
                format!("{wlan0}[lan]\nquery-interval = \"0s\""),
                ":4: `lan.query-interval`",
            ),
            (
                format!("metrics = 9100\n{wlan0}"),
                ":1: invalid type: integer `9100`; write a table",
            ),
            (
                format!("{wlan0}[broadcast]\nport = 14550"),
                ":3: invalid type: map; write a list, which for tables means [[double",
            ),
        ] {
            let error = parse(&text).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
