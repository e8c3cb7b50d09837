//! `odmrpd doctor` on nodes with something wrong, whose cures are then followed.

use netns_testbed::{Lan, Need, Node, Result, Topology, require};
use serde_json::Value;

use crate::hosts::kernel_state;
use crate::support;

/// The findings, and whether the command succeeded.
pub fn examine(node: Node) -> Result<(Vec<Value>, bool)> {
    let mut command = node.command(env!("CARGO_BIN_EXE_odmrpd"));
    let output = command
        .args(["doctor", "--json", "--config"])
        .arg(node.config_path())
        .output()?;
    let findings = serde_json::from_slice(&output.stdout).expect("JSON");
    Ok((findings, output.status.success()))
}

/// The warnings and faults about interfaces.
fn troubles(findings: &[Value]) -> Vec<&Value> {
    let is_trouble = |one: &&Value| one["level"] == "warning" || one["level"] == "fault";
    (findings.iter().filter(is_trouble))
        .filter(|one| one["interface"].is_string())
        .collect()
}

fn codes(findings: &[Value]) -> Vec<&str> {
    troubles(findings)
        .iter()
        .filter_map(|one| one["code"].as_str())
        .collect()
}

pub fn level<'a>(findings: &'a [Value], code: &str) -> &'a Value {
    &findings.iter().find(|one| one["code"] == code).expect(code)["level"]
}

/// Runs the command that each cure has between backquotes.
fn follow_cures(node: Node, findings: &[Value]) -> Result {
    let cures = troubles(findings)
        .into_iter()
        .filter_map(|one| one["cure"].as_str());
    let mut commands = cures.filter_map(|cure| cure.split('`').nth(1));
    commands.try_for_each(|command| node.run(command).map(drop))
}

#[test]
fn an_untidy_node_is_told_its_cures_and_is_not_changed() -> Result {
    require!(Need::Tool("ethtool"));
    let mesh = support::build(Topology::line(1).with_lan(Lan::new(&[0], 1)))?;
    let node = mesh.node(0);
    node.run(
        "ip address flush wlan0 scope global; ip link set wlan0 mtu 1400
         sysctl -qw net.ipv4.conf.wlan0.rp_filter=1; ethtool -K wlan0 rx-gro-list on",
    )?;
    let found = kernel_state(node)?;
    let (findings, is_fit) = examine(node)?;
    assert_eq!(kernel_state(node)?, found);
    assert_eq!(
        (codes(&findings), is_fit),
        (vec!["address", "mtu", "rp-filter"], false)
    );
    for (code, expected) in [
        ("daemon", "note"),
        ("offloads", "note"),
        ("bpf", "ok"),
        ("tc", "ok"),
        ("delay-line", "ok"),
    ] {
        assert_eq!(level(&findings, code), expected, "{code}");
    }
    assert_eq!(level(&findings, "pacing") == "ok", Need::Fq.check().is_ok());

    follow_cures(node, &findings)?;
    node.run("ip link set wlan0 mtu 1500")?;
    node.start()?;
    let (findings, is_fit) = examine(node)?;
    assert_eq!((codes(&findings), is_fit), (vec![], true));
    assert_eq!(
        [level(&findings, "daemon"), level(&findings, "offloads")],
        ["ok"; 2]
    );
    Ok(())
}

#[test]
fn a_bridge_s_port_is_judged_by_the_bridge_s_addresses() -> Result {
    require!();
    let mesh = support::build(Topology::line(1))?;
    let node = mesh.node(0);
    node.run(
        "ip link add br0 up type bridge; ip address flush wlan0; ip link set wlan0 master br0",
    )?;
    let (findings, _) = examine(node)?;
    assert_eq!(codes(&findings), ["address"]);
    follow_cures(node, &findings)?;
    node.run("ip address show br0 | grep 10.77.0.1/24")?;
    assert_eq!(codes(&examine(node)?.0), [""; 0]);
    Ok(())
}

#[test]
fn a_user_without_privileges_and_a_bad_config_still_get_findings() -> Result {
    require!(Need::Tool("setpriv"));
    let mesh = support::build(Topology::line(1))?;
    let (node, program) = (mesh.node(0), env!("CARGO_BIN_EXE_odmrpd"));
    node.configure("forwader = 'tc'")?;
    let text = node.run(&format!(
        "! setpriv --bounding-set=-all {program} doctor --config {} --interface wlan0 --interface wlan9 2>&1",
        node.config_path().display()
    ))?;
    for words in [
        "did you mean `forwarder`",
        "warning This user lacks CAP_NET_ADMIN",
        "ok      wlan0: It is up.\n",
        "fault   wlan9: It does not exist.\n        Cure: ",
        "odmrpd: 2 faults",
    ] {
        assert!(text.contains(words), "{words}\n{text}");
    }
    Ok(())
}

mod vm {
    use netns_testbed::Radio;

    use super::*;

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn a_radio_with_the_kernel_s_defaults_is_cured() -> Result {
        require!(Need::Hwsim);
        let mesh = support::build(Topology::line(2).with_radio(Radio::Ibss))?;
        let node = mesh.node(0);
        let set_mode = |mode| {
            format!("ip link set wlan0 down; iw wlan0 set type {mode}; ip link set wlan0 up")
        };
        node.run(&set_mode("managed"))?;
        node.run("iw wlan0 set power_save on")?;
        let (findings, _) = examine(node)?;
        assert_eq!(codes(&findings), ["interface", "radio-mode", "power-save"]);
        assert_eq!(
            [level(&findings, "pacing"), level(&findings, "mroute")],
            ["ok"; 2]
        );
        follow_cures(node, &findings)?;

        node.run(&format!(
            "{}; iw wlan0 mesh join field freq 2412",
            set_mode("mp")
        ))?;
        let (findings, is_fit) = examine(node)?;
        let expected = vec!["mesh-forwarding", "mesh-paths", "mesh-peers", "mesh-peers"];
        assert_eq!((codes(&findings), is_fit), (expected, false));
        assert_eq!(level(&findings, "multicast-rate"), "note");
        follow_cures(node, &findings)?;
        let (findings, is_fit) = examine(node)?;
        assert_eq!((codes(&findings), is_fit), (vec![], true));
        Ok(())
    }
}
