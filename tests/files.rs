//! Config and key files as people save them, through `odmrpd check` and `odmrpd keygen`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

const WLAN: &str = "[[interface]]\nname = \"wlan0\"\n";
const SECRET: &str = "00112233445566778899aabbccddeeff00112233445566778899AABBCCDDEEFF";

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>, mode: u32) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    }

    /// What it prints on success, or on failure.
    fn odmrpd(&self, words: [&str; 2]) -> Result<String, String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_odmrpd"));
        let output = command.args(words).current_dir(&self.0).output().unwrap();
        match output.status.success() {
            true => Ok(String::from_utf8(output.stdout).unwrap()),
            false => Err(String::from_utf8(output.stderr).unwrap()),
        }
    }

    fn check(&self, config: impl AsRef<[u8]>) -> Result<String, String> {
        self.write("o.toml", config, 0o644);
        self.odmrpd(["check", "o.toml"])
    }

    fn check_keys(&self, files: &str) -> Result<String, String> {
        self.check(format!("{WLAN}[auth]\nkey-files = {files}"))
    }
}

/// The text as Windows' editors and shells save it.
fn saved(text: &str) -> [Vec<u8>; 3] {
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    [
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        text.into(),
    ]
}

#[test]
fn a_config_reads_the_same_however_it_is_saved_or_spelt() {
    let folder = Folder::new();
    let clean = folder.check(format!(
        "variant = \"mpr\"\nrefresh-interval = \"3s\"\n{WLAN}"
    ));
    assert_eq!(clean.as_deref(), Ok("ok: mpr on wlan0 (mesh)\n"));
    let loose = format!("variant = \"MPR\"\nrefresh-interval = \"3 s\"\n{WLAN}role = \"Mesh\"");
    for bytes in saved(&loose) {
        assert_eq!(folder.check(bytes), clean);
    }
}

#[test]
fn a_windows_code_page_is_accepted_in_comments_and_refused_in_values() {
    let folder = Folder::new();
    let commented = b"# Caf\xe9\r\n[[interface]]\r\nname = \"wlan0\" # \x93roof\x94\r\n";
    assert_eq!(
        folder.check(commented).as_deref(),
        Ok("ok: adaptive on wlan0 (mesh)\n")
    );
    let error = folder
        .check(b"# Caf\xe9\r\n[[interface]]\r\nname = \"#caf\xe9\"\r\n")
        .unwrap_err();
    assert!(
        error.starts_with("odmrpd: o.toml:3: ") && error.contains("save the file as UTF-8"),
        "{error}"
    );
}

#[test]
fn a_typo_or_an_impossible_value_gets_its_file_line_and_a_suggestion() {
    let folder = Folder::new();
    for (line, suggestion) in [
        (
            "refresh-intervall = \"3s\"",
            "did you mean `refresh-interval`?",
        ),
        ("hello_interval = \"3s\"", "did you mean `hello-interval`?"),
        ("upstream = \"frist\"", "did you mean `first`?"),
        ("limits.flow = 9", "did you mean `flows`?"),
        ("auth.key-file = [\"k\"]", "did you mean `key-files`?"),
        (
            "forwarding-timeout = \"1s\"",
            "is under `refresh-interval` (3s), so forwarders would stop between queries; try \"9s\"",
        ),
        ("data-jitter = \"10s\"", "use 0s to 500ms"),
        ("data-jitter = 10", "like \"10ms\""),
        ("data-jitter = \"10\"", "like \"10ms\""),
        ("data-jitter = \"1,5 ms\"", "like \"10ms\""),
        ("data-jitter = 10ms", "quot"),
        ("upstream = \u{201c}first\u{201d}", "straight"),
        ("hop-limit = 300", "0 to 255"),
        ("channel-capacity = \"6MB/s\"", "\"6Mb/s\""),
    ] {
        for bytes in saved(&format!("variant = \"odmrp\"\n{line}\n{WLAN}")) {
            let error = folder.check(bytes).unwrap_err();
            assert!(error.starts_with("odmrpd: o.toml:2: "), "{line}: {error}");
            assert!(error.contains(suggestion), "{line}: {error}");
        }
    }
}

#[test]
fn keygen_makes_a_new_private_key_each_time_and_overwrites_nothing() {
    let folder = Folder::new();
    let said = folder.odmrpd(["keygen", "a.key"]).unwrap();
    let key = fs::read_to_string(folder.0.path().join("a.key")).unwrap();
    assert!(key.len() == 65 && !said.contains(&key[..8]));
    assert!(
        folder
            .odmrpd(["keygen", "a.key"])
            .unwrap_err()
            .contains("exists")
    );
    let id = said.split(' ').nth(2).unwrap();
    let checked = folder.check_keys("[\"a.key\"]").unwrap();
    assert!(
        checked.contains(&format!("required (key {id})")),
        "{checked}"
    );
    folder.odmrpd(["keygen", "b.key"]).unwrap();
    assert_ne!(
        fs::read_to_string(folder.0.path().join("b.key")).unwrap(),
        key
    );
}

#[test]
fn a_key_reads_the_same_however_it_is_saved() {
    let folder = Folder::new();
    folder.write("k", SECRET, 0o400);
    let clean = folder.check_keys("[\"k\"]").unwrap();
    for bytes in saved(&format!("# The mesh's\n {} \n\n", SECRET.to_lowercase())) {
        folder.write("saved", bytes, 0o600);
        assert_eq!(folder.check_keys("[\"saved\"]").as_ref(), Ok(&clean));
    }
}

#[test]
fn a_bad_key_is_refused_with_its_cure_and_never_quoted() {
    let folder = Folder::new();
    folder.write("good", SECRET, 0o600);
    folder.write("world", SECRET, 0o604);
    folder.write("group", SECRET, 0o640);
    folder.write("short", &SECRET[1..], 0o600);
    folder.write("stray", format!("\n{SECRET}g"), 0o600);
    for (files, expected) in [
        (
            "['world']",
            "world: others can read or change this key (mode 604); run `chmod 600`",
        ),
        ("['group']", "chmod 600"),
        ("['short']", "short: it has 63 digits"),
        ("['stray']", "stray:2: this is no key"),
        ("['absent']", "odmrpd keygen"),
        ("['.']", "not a key file"),
        ("['good', 'good']", "make a new one"),
        ("[]", "o.toml:4: `auth.key-files`: no key is named"),
        ("['1', '2', '3', '4', '5']", "at most 4 keys"),
        (
            &format!("['{SECRET}']"),
            "o.toml:4: `auth.key-files`: this looks like a key",
        ),
        (&format!("'{SECRET}'"), "o.toml:4: "),
    ] {
        let error = folder.check_keys(files).unwrap_err();
        assert!(
            error.contains(expected) && !error.contains("445566"),
            "{error}"
        );
    }
    assert!(
        !folder
            .odmrpd(["check", "good"])
            .unwrap_err()
            .contains("445566")
    );
}

#[test]
fn included_files_add_their_tables_in_order_and_keep_their_own_paths() {
    let folder = Folder::new();
    let lan = |name| format!("[[interface]]\nname = '{name}'\nrole = 'lan'\n");
    folder.write("d [1]/keys/k", SECRET, 0o600);
    let team =
        "include = ['more/*.toml', '../last.toml']\nvariant = 'mpr'\nauth.key-files = ['keys/k']";
    folder.write("d [1]/team.toml", &saved(team)[0], 0o644);
    folder.write(
        "d [1]/more/b.toml",
        lan("b") + "[[broadcast]]\nport = 9",
        0o644,
    );
    folder.write(
        "d [1]/more/a.toml",
        "variant = 'mpr'\n".to_owned() + &lan("a"),
        0o644,
    );
    folder.write("d [1]/more/.#a.toml", "an editor's lock", 0o644);
    folder.write("last.toml", lan("z") + "[[broadcast]]\nport = 7", 0o644);
    let top = "include = ['d*/team.toml', 'absent/*.toml', 'last.toml']";
    let checked = folder.check(format!("{top}\n{WLAN}")).unwrap();
    assert!(
        checked.starts_with("ok: mpr on wlan0 (mesh), a (lan), b (lan), z (lan), "),
        "{checked}"
    );
    assert!(
        checked.contains("required (key ") && checked.ends_with("broadcasts to 7, 9\n"),
        "{checked}"
    );
}

#[test]
fn a_fault_in_an_included_file_has_its_own_file_and_line() {
    let folder = Folder::new();
    let top = format!(
        "include = [\n'd/*.toml']\nvariant = 'odmrp'\n{WLAN}[[group]]\nrange = '239.1.1.1'\n[limits]\nflows = 9"
    );
    for (text, expected) in [
        (
            "hop-limt = 3",
            "2: unknown key `hop-limt`; did you mean `hop-limit`?",
        ),
        ("data-jitter = '9s'", "2: `data-jitter`: "),
        ("limits.neighbors = 0", "2: `limits.neighbors`: "),
        (
            "[[group]]\nrange = '239.2.2.2'\nttl = 0",
            "4: `group.0.ttl`: ",
        ),
        ("[[interface]]\nname = 'a b'", "3: `interface.0.name`: "),
        (
            "variant = 'smf'",
            "2: `variant` has another value in o.toml:3, so the two files clash",
        ),
        (
            "[limits]\nflows = 8",
            "3: `limits.flows` has another value in o.toml:9",
        ),
        (
            WLAN,
            "3: `interface.0.name` already has a table in o.toml:5",
        ),
        (
            "[[group]]\nrange = '239.1.1.1'",
            "3: `group.0.range` already has a table in o.toml:7",
        ),
        (
            "[[group]]\nrange = '239.1.1.1/32'",
            "3: `group.0.range`: 239.1.1.1/32 has two tables",
        ),
        (
            "include = ['../o.toml']",
            "2: `include`: d/../o.toml would include itself, in a cycle",
        ),
        (
            "include = ['*.toml']",
            "2: `include`: d/a.toml would include itself",
        ),
        (
            "include = ['gone.toml']",
            "2: `include`: cannot read d/gone.toml",
        ),
        (
            "include = ['/dev/zero']",
            "2: `include`: /dev/zero is not a file",
        ),
        ("include = ['[']", "2: `include`: \"[\" is no pattern"),
        (
            "include = 'b.toml'",
            "2: invalid type: string \"b.toml\"; write a list",
        ),
        (
            "[[broadcast]]\nport = 67",
            "3: `broadcast.0.port`: port 67 belongs to DHCP",
        ),
        (
            "[[broadcast]]\nport = 68",
            "3: `broadcast.0.port`: port 68 belongs to DHCP",
        ),
        (
            "[[broadcast]]\nport = 269",
            "3: `broadcast.0.port`: port 269 belongs to the daemon",
        ),
        ("[[broadcast]]\nport = 0", "3: `broadcast.0.port`: "),
    ] {
        folder.write("d/a.toml", format!("# The team's\n{text}"), 0o644);
        let error = folder.check(&top).unwrap_err();
        assert!(
            error.starts_with(&format!("odmrpd: d/a.toml:{expected}")),
            "{error}"
        );
    }
}

#[test]
fn an_unknown_key_in_a_table_is_offered_that_tables_keys() {
    let folder = Folder::new();
    let error = |key| {
        (folder.check(format!("{WLAN}[[group]]\nrange = '239.1.1.1'\n{key} = 1"))).unwrap_err()
    };
    for key in ["zzz", "forwardr", "metric"] {
        let offer = "choose from range, join, flood, deny, ttl, rate-limit, priority, repair, bandwidth, min-power, max-delay\n";
        assert!(error(key).ends_with(offer), "{}", error(key));
    }
    for key in ["include", "variant"] {
        assert!(
            error(key).ends_with("must come before the first table\n"),
            "{}",
            error(key)
        );
    }
}
