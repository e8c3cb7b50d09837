//! What `odmrpd check` makes of the examples, and of mechanisms combined by hand.

use std::fs;
use std::path::Path;
use std::process::Command;

/// What it prints: its verdict, or its refusal.
fn check(path: &Path) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_odmrpd"));
    let output = command.arg("check").arg(path).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    match output.status.success() {
        true => Ok(text(output.stdout)),
        false => Err(text(output.stderr)),
    }
}

#[test]
fn every_example_passes_and_runs_the_variant_it_is_named_for() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("config");
    let paths = fs::read_dir(folder).unwrap().map(|e| e.unwrap().path());
    let paths = Vec::from_iter(paths.filter(|path| path.extension().is_some_and(|e| e == "toml")));
    assert!(paths.len() >= 13, "{paths:?}");
    for path in paths {
        let verdict = check(&path).unwrap();
        let name = path.file_stem().unwrap().to_str().unwrap();
        assert!(
            name == "odmrpd" || verdict.starts_with(&format!("ok: {name} ")),
            "{name}: {verdict}"
        );
    }
}

#[test]
fn a_combination_that_cannot_work_is_refused_with_its_line_and_the_reason() {
    let no_hellos = "hello-interval = '0s'";
    let cases = [
        ("flood", "query-filters = ['mpr']", "sends no Join Query"),
        ("maodv", "refresh = 'feedback'", "sends no Join Query"),
        ("emcr", "repair = ['prediction']", "sends no Join Query"),
        ("mpr", no_hellos, "multipoint relays are chosen through"),
        ("gm", no_hellos, "changes of topology are seen through"),
        ("qos", no_hellos, "bandwidth in use is learnt through"),
        ("odmrp", "repair = ['backup']", "`upstream = \"stable\"`"),
        ("odmrp", "admission = 'bandwidth'", "that it has refused"),
        ("odmrp", "unicast-frames = true", "its own downstream"),
        ("feedback", "refresh-interval = '1m'", "use 1s to 30s"),
        ("odmrp", "forwarding-timeout = '1s'", "stop between queries"),
    ];
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("node.toml");
    for (variant, line, reason) in cases {
        let text = format!("variant = '{variant}'\n{line}\n[[interface]]\nname = 'wlan0'\n");
        fs::write(&path, text).unwrap();
        let refusal = check(&path).expect_err(line);
        assert!(
            refusal.contains(reason) && refusal.contains("node.toml:2"),
            "{variant} with {line}: {refusal}"
        );
    }
}
