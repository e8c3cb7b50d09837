//! The kernel's features, and the privileges to use them.

use std::fs;
use std::path::Path;

use super::{Findings, Level};
use crate::dataplane::{Feature, probe};
use crate::host::privileges;

/// Each with its code, its name in a sentence, and how much its lack matters.
const FEATURES: [(Feature, &str, &str, Level); 4] = [
    (
        Feature::Program,
        "bpf",
        "run the packet program",
        Level::Fault,
    ),
    (
        Feature::Hooks,
        "tc",
        "attach it to an interface",
        Level::Fault,
    ),
    (
        Feature::Pacing,
        "pacing",
        "pace relayed packets",
        Level::Warning,
    ),
    (
        Feature::DelayLine,
        "delay-line",
        "let packets wait for a second look",
        Level::Warning,
    ),
];

pub fn check(has_daemon: bool, findings: &mut Findings) {
    let missing = privileges::missing();
    if missing.is_empty() {
        findings.ok(
            "privileges",
            "This user has the privileges that the daemon needs.",
        );
    } else {
        findings.add(
            if has_daemon {
                Level::Note
            } else {
                Level::Warning
            },
            "privileges",
            format!(
                "This user lacks {}, so it cannot run the daemon or try the kernel.",
                missing.join(", ")
            ),
            "run this command as root; the daemon's systemd unit grants what it needs",
        );
    }
    check_features(missing.is_empty(), findings);
    if Path::new("/proc/net/ip_mr_vif").exists() {
        findings.ok("mroute", "The kernel has multicast routing.");
    } else {
        findings.add(
            Level::Note,
            "mroute",
            "The kernel has no multicast routing, so only the `tc` forwarder works.",
            "leave `forwarder` at \"auto\", or use a kernel with CONFIG_IP_MROUTE",
        );
    }
}

/// A trial would load a feature's modules, so one that has them all on disk is taken to work.
fn check_features(may_try: bool, findings: &mut Findings) {
    let modules = module_files();
    let on_disk =
        |feature: Feature| feature.has_modules(|name| modules.contains(&format!("/{name}.ko")));
    let features = FEATURES.iter().map(|(feature, ..)| *feature);
    let to_try = Vec::from_iter(features.filter(|&feature| !on_disk(feature)));
    let outcomes = if may_try { probe(&to_try) } else { Vec::new() };
    for (feature, code, purpose, level) in FEATURES {
        let outcome = outcomes.iter().find(|(tried, _)| *tried == feature);
        match outcome.map(|(_, outcome)| outcome) {
            Some(Ok(())) => findings.ok(code, format!("The kernel can {purpose}.")),
            Some(Err(error)) => {
                let (cause, cure) = error
                    .rsplit_once("; ")
                    .unwrap_or((error, "use another kernel"));
                let packages = feature
                    .packages()
                    .filter(|_| Path::new("/etc/openwrt_release").exists());
                let cure = packages.map_or(cure.into(), |names| {
                    format!("run `opkg install {names}`, or `apk add` with the same names")
                });
                findings.add(
                    level,
                    code,
                    format!("The kernel cannot {purpose}: {cause}."),
                    cure,
                );
            }
            None if on_disk(feature) => {
                findings.ok(code, format!("The kernel has the modules to {purpose}."))
            }
            None => {
                let text = format!("It could not be tried whether the kernel can {purpose}.");
                findings.add(
                    Level::Note,
                    code,
                    text,
                    "run this command as root, on a kernel with network namespaces",
                );
            }
        }
    }
}

/// Text in which each installed module has its path. OpenWrt has no index, and one flat folder.
fn module_files() -> String {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let folder = Path::new("/lib/modules").join(release.trim());
    fs::read_to_string(folder.join("modules.dep")).unwrap_or_else(|_| {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        String::from_iter(entries.map(|entry| entry.path().display().to_string()))
    })
}
