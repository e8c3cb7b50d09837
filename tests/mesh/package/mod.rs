//! The Debian package: what is in it, its service under a real systemd, and the pages that install it.

mod deployment;
pub mod machine;
pub mod page;
mod team;

use std::process::Command;

use netns_testbed::{Need, Result, require};

use machine::{REPOSITORY, build_package, output};

#[test]
fn the_package_has_the_unit_the_config_man_pages_and_completions() -> Result {
    require!(
        Need::Tool("cargo-deb"),
        Need::Tool("dpkg-shlibdeps"),
        Need::Tool("man")
    );
    let (package, folder) = (build_package()?, tempfile::tempdir()?);
    let shell = |script: &str| {
        let mut shell = Command::new("bash");
        shell.args(["-ec", script]).current_dir(folder.path());
        output(shell.env("DEB", &package))
    };
    shell("dpkg-deb --raw-extract \"$DEB\" root")?;
    assert!(shell("dpkg-deb --field \"$DEB\" Depends")?.contains("libc6 (>= "));
    shell("cd root/DEBIAN; test -x postinst -a -x prerm -a -x postrm")?;
    for folder in ["docs", "config"] {
        shell(&format!(
            "diff -r '{REPOSITORY}/{folder}' root/usr/share/doc/odmrpd/{folder}"
        ))?;
    }
    assert!(shell("dpkg-deb --field \"$DEB\" Recommends")?.contains("babeld"));
    shell("grep -x /etc/odmrpd/odmrpd.toml root/DEBIAN/conffiles")?;
    let checked = shell(
        "cp root/usr/share/odmrpd/apps/* root/etc/odmrpd/odmrpd.d
        root/usr/bin/odmrpd check root/etc/odmrpd/odmrpd.toml",
    )?;
    assert!(checked.contains("with broadcasts to 14550"), "{checked}");
    shell("test -s root/lib/systemd/system/odmrpd.service")?;

    let man = |page| shell(&format!("man --warnings -M root/usr/share/man {page} 2>&1"));
    assert!(man("odmrpd")?.contains("SIGHUP") && !man("odmrpd")?.contains("warning"));
    assert!(man("odmrpd-run")?.contains("--interface"));

    let completed = shell(
        "cd root/usr/share
        test -s zsh/vendor-completions/_odmrpd -a -s fish/vendor_completions.d/odmrpd.fish
        source bash-completion/completions/odmrpd
        COMP_WORDS=(odmrpd show nei) COMP_CWORD=2
        _odmrpd odmrpd nei show
        echo \"${COMPREPLY[@]}\"",
    )?;
    assert_eq!(completed, "neighbors\n");
    Ok(())
}

#[test]
fn systemd_rates_the_units_exposure_at_2_5_or_lower() -> Result {
    require!(Need::Tool("systemd-analyze"));
    let mut analyze = Command::new("systemd-analyze");
    analyze.args(["security", "--offline=true", "--threshold=25"]);
    output(analyze.arg(format!("{REPOSITORY}/systemd/odmrpd.service"))).map(drop)
}

mod vm {
    use netns_testbed::{GROUP_V4, GROUP_V6, Mesh, Stream, Topology};

    use super::machine::Machine;
    use super::*;
    use crate::probe::{expect_all, group, join};
    use crate::support;

    fn forwards(mesh: &Mesh, relay: &Machine, group: std::net::IpAddr) -> Result {
        relay.wait("test \"$(odmrpd show neighbors --json | grep -c 'symmetric.*true')\" = 4")?;
        let listener = join(mesh.node(2), group)?;
        mesh.node(0).send(Stream::to(group).count(50))?;
        expect_all(&listener, 50)
    }

    /// systemd in a container passes over a sandbox that it cannot set up, so look at the process.
    fn assert_confined(machine: &Machine) -> Result {
        let process = format!("/proc/{}", machine.property("MainPID")?);
        assert_eq!(machine.run(&format!("stat -c %U {process}"))?, "odmrpd\n");
        let status = machine.run(&format!("cat {process}/status"))?;
        // Capabilities 10, 12, 13, 38 and 39.
        for line in ["CapBnd:\t000000c000003400", "NoNewPrivs:\t1", "Seccomp:\t2"] {
            assert!(status.contains(line), "no {line} in {status}");
        }
        let mounts = machine.run(&format!("cat {process}/mountinfo"))?;
        for line in [" / ro,", " /proc/sys ro,"] {
            assert!(mounts.contains(line), "no {line} in {mounts}");
        }
        Ok(())
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn the_installed_service_forwards_reloads_and_outlives_a_kill() -> Result {
        require!(Need::MulticastRouting, Need::File("/lib/systemd/systemd"));
        let mesh = support::build(Topology::line(3))?;
        let relay = Machine::boot(mesh.node(1))?;
        relay.run("dpkg -i odmrpd_*.deb; systemctl enable --now odmrpd")?;
        assert_confined(&relay)?;
        mesh.node(0).start()?;
        mesh.node(2).start()?;
        forwards(&mesh, &relay, GROUP_V4)?;
        relay.run("ip mroute | grep wlan0; tc qdisc show dev wlan0 | grep fq")?;
        forwards(&mesh, &relay, GROUP_V6)?;

        let config = "/etc/odmrpd/odmrpd.toml";
        let pid = relay.property("MainPID")?;
        relay.run(&format!(
            "printf '[metrics]\n[readings.fixed]\nbattery-percent = 40\n' >>{config}
            systemctl reload odmrpd
            ss -ltn | grep 127.0.0.1:9269"
        ))?;
        relay.wait("odmrpd show status --json | grep -F '\"value\": 0.4'")?;
        let refused = relay.run(&format!("echo typo >>{config}; systemctl reload odmrpd"));
        assert!(refused.is_err());
        assert_eq!(relay.property("MainPID")?, pid);

        // What comes back has the other forwarder, so that both are seen in the sandbox.
        relay.run(&format!(
            "sed -i -e '$d' -e '1i forwarder = \"tc\"' {config}; kill -9 {pid}"
        ))?;
        relay.wait("odmrpd show status --json | grep '\"forwarder\": \"tc\"'")?;
        assert_eq!(relay.property("NRestarts")?, "1");
        forwards(&mesh, &relay, group(1))?;
        relay.run("journalctl -u odmrpd INTERFACE=wlan0 | grep odmrpd")?;

        let pid = relay.property("MainPID")?;
        relay.run("dpkg -i odmrpd_*.deb")?;
        assert_ne!(relay.property("MainPID")?, pid, "an upgrade restarts it");
        let ask =
            "setpriv --reuid=nobody --regid=nogroup --groups=odmrpd odmrpd show status --json";
        assert!(relay.run(ask)?.contains("\"forwarder\": \"tc\""));

        relay.run("dpkg --purge odmrpd")?;
        let left = "tc filter show dev wlan0 ingress; ip route show table all proto 109
            find /etc /run -name 'odmrpd*'";
        assert_eq!(relay.run(left)?, "");
        Ok(())
    }
}
