//! Faults in scenarios, traces and flags are refused with their place and their cause.

use super::{Folder, ROAMING, json, odmrpd};

const TRACED: &str = "duration = \"3s\"\n[mobility]\ntrace = \"t.ns\"\n";
const TRACE: &str = "$node_(0) set X_ 1\n$node_(0) set Y_ 1\n";

#[track_caller]
pub fn assert_refused(args: &[&str], place: &str, cause: &str) {
    let output = odmrpd(args);
    let error = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{error}");
    assert!(error.contains(place) && error.contains(cause), "{error}");
    assert_eq!(error.lines().count(), 1, "{error}");
}

#[test]
fn a_bad_scenario_gets_its_line() {
    let folder = Folder::new();
    let last = "payload = 512";
    for (good, bad, line, cause) in [
        ("\"10s\"", "10", 1, "duration"),
        ("model", "modle", 3, "did you mean `model`?"),
        ("shadowing", "shadow", 3, "did you mean `shadowing`?"),
        ("2Mb/s", "2", 4, "not a bit rate"),
        ("nodes = 12", "nodes = 0", 6, "must be from 1"),
        ("[600, 600]", "[600, nan]", 7, "not NaN"),
        ("min = 5", "min = 50", 8, "`min` is above `max`"),
        (
            "239.1.1.1",
            "224.0.0.1",
            10,
            "not a group that routers carry",
        ),
        (
            "members = 4",
            "members = [1, 12]",
            11,
            "there is no node 12",
        ),
        ("members = 4", "members = 13", 11, "cannot draw 13 of 12"),
        ("rate = 5", "rate = -5", 12, "must be from"),
        ("rate = 5", "rate = ", 12, ""),
        (last, "payload = 1\nstart = \"1h\"", 14, "sends nothing"),
        (
            last,
            "payload = 1\n[router]\ndata-jiter = \"1ms\"",
            15,
            "`data-jitter`?",
        ),
        (last, "payload = 1\n[variant.odrmp]", 14, "not a variant"),
        (
            last,
            "payload = 1\n[sweep]\nvariants = [\"x\"]",
            15,
            "unknown variant",
        ),
        (
            last,
            "payload = 1\n[sweep]\nparameter = \"x\"\nvalues = [1]",
            15,
            "unknown key",
        ),
    ] {
        let path = folder.write("s.toml", ROAMING.replace(good, bad));
        assert_refused(&["sweep", &path], &format!("s.toml:{line}: "), cause);
    }
}

#[test]
fn a_bad_trace_gets_its_line() {
    let folder = Folder::new();
    let path = folder.write("s.toml", TRACED);
    assert_refused(&["sim", &path], "s.toml:3: ", "t.ns: cannot read it");
    for (line, cause) in [
        ("$node_(0) set X_ east", "`east` is not a coordinate"),
        (
            "$ns_ at -1 \"$node_(0) setdest 1 1 1\"",
            "`-1` is not a time",
        ),
        (
            "$ns_ at 1 \"$node_(0) setdest 1 1 inf\"",
            "`inf` is not a speed",
        ),
        ("$ns_ at 1 \"$node_(0) setdest 1 1\"", "expected"),
        ("$ns_ at 1 \"$node_(1) setdest 1 1 1\"", "node 1 needs both"),
        ("$node_(4000000000) set X_ 1", "node 1 is not"),
    ] {
        folder.write("t.ns", format!("{TRACE}{line}\n"));
        assert_refused(&["sim", &path], "t.ns:3: ", cause);
    }
}

#[test]
fn a_bad_flag_is_blamed_and_not_the_file() {
    let folder = Folder::new();
    let path = folder.write("s.toml", ROAMING);
    for (flag, cause) in [
        ("--set=radio.rnage=1", "did you mean `range`?"),
        ("--set=flow.rate=0", "with flow.rate=0"),
        ("--set=flow.3.rate=1", "there is no item 3"),
        (
            "--set=router.data-jitter=soon",
            "cannot set router.data-jitter=soon",
        ),
        ("--variant=olsr", "choose from odmrp"),
    ] {
        assert_refused(&["sim", &path, flag], "s.toml: ", cause);
    }
}

#[test]
fn files_saved_on_windows_give_the_same_result() {
    let folder = Folder::new();
    let trace = format!("{TRACE}$node_(1) set X_ 9\n$node_(1) set Y_ 9\n");
    let flow = "[[flow]]\ngroup = \"239.1.1.1\"\nmembers = 2\nrate = 5\npayload = 9\n";
    let scenario = format!("{TRACED}{flow}");
    folder.write("t.ns", &trace);
    let clean = json(&["sim", &folder.write("s.toml", &scenario), "--variant=flood"]);
    assert_eq!(clean["delivered"], 5);

    let windows = |text: &str| -> Vec<u8> {
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        text.encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    folder.write("t.ns", windows(&trace));
    let path = folder.write("s.toml", windows(&scenario.replace("3s", "3 s")));
    assert_eq!(json(&["sim", &path, "--variant=FLOOD"]), clean);
}
