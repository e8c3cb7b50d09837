//! What a test needs of the machine, and how it skips without it.

use std::env;
use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::sync::OnceLock;
use std::thread;

use crate::process::run;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug)]
pub enum Need<'a> {
    /// Root, `ip`, `tc` and `nft`: what every mesh needs.
    Namespaces,
    /// A program on `PATH`.
    Tool(&'a str),
    /// A file from outside the repository.
    File(&'a str),
    Netem,
    /// The qdisc that paces.
    Fq,
    MulticastRouting,
    /// `mac80211_hwsim` and `iw`.
    Hwsim,
}

impl Need<'_> {
    /// Fails with the cure if the need is not met.
    pub fn check(self) -> Result {
        let kernel = |feature| {
            format!(
                "this kernel has no {feature}: use Debian's, with `netns-testbed vm -- COMMAND`"
            )
        };
        let lack = match self {
            Need::Namespaces if !nix::unistd::geteuid().is_root() => {
                "network namespaces need root: use sudo".to_owned()
            }
            Need::Namespaces => {
                return ["ip", "tc", "nft"]
                    .map(Need::Tool)
                    .iter()
                    .try_for_each(|n| n.check());
            }
            Need::Tool(name) if !on_path(name) => {
                format!("`{name}` is not on PATH: scripts/setup installs it")
            }
            Need::File(path) if !Path::new(path).exists() => format!("there is no {path}"),
            Need::Netem if !has_netem() => kernel("netem"),
            Need::Fq if !has_qdisc("fq") => kernel("fq"),
            Need::MulticastRouting if !Path::new("/proc/net/ip_mr_vif").exists() => {
                kernel("multicast routing")
            }
            Need::Hwsim if !has_hwsim() => kernel("mac80211_hwsim"),
            Need::Hwsim => return Need::Tool("iw").check(),
            _ => return Ok(()),
        };
        Err(Error::Unsupported(lack))
    }
}

fn on_path(name: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).any(|folder| folder.join(name).is_file())
}

fn has_netem() -> bool {
    static FOUND: OnceLock<bool> = OnceLock::new();
    *FOUND.get_or_init(|| has_qdisc("netem"))
}

fn has_qdisc(kind: &str) -> bool {
    let probe = "--net tc qdisc add dev lo root".split(' ');
    run(Command::new("unshare").args(probe).arg(kind)).is_ok()
}

fn has_hwsim() -> bool {
    static FOUND: OnceLock<bool> = OnceLock::new();
    *FOUND.get_or_init(|| {
        Path::new("/sys/class/mac80211_hwsim").exists()
            || run(Command::new("modprobe").args(["mac80211_hwsim", "radios=0"])).is_ok()
    })
}

/// Whether a test can run. If it cannot, says why.
///
/// # Panics
/// When a need is not met and `CI=true`: CI must not pass by skipping.
pub fn available(needs: &[Need]) -> bool {
    let Err(lack) = needs.iter().try_for_each(|need| need.check()) else {
        return true;
    };
    let ci = env::var_os("CI").is_some_and(|value| value == "true");
    assert!(!ci, "CI may not skip this test: {lack}");
    // `eprintln!` would be captured, and hidden when the test passes.
    let test = thread::current();
    let _ = writeln!(
        io::stderr(),
        "skipped {}: {lack}",
        test.name().unwrap_or("a test")
    );
    false
}

/// Returns `Ok(())` from a test unless namespaces and the listed [`Need`]s are [`available`].
#[macro_export]
macro_rules! require {
    ($($need:expr),*) => {
        if !$crate::available(&[$crate::Need::Namespaces, $($need),*]) {
            return Ok(());
        }
    };
}
