//! Keys, between real daemons.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Need, Node, PATIENCE, Result, Stream, Topology, require, wait_until,
};

use crate::probe::{Wire, expect_all, join, pcap, total, wait_two_way, wait_why};
use crate::support;

/// Waits until the node has accepted packets from then on, so that each step is put to use.
fn wait_accepted(node: Node) -> Result {
    let accepted = || total(node, "control", "packets_accepted");
    let before = accepted()?;
    wait_until(PATIENCE, || Ok(accepted()? >= before + 6))
}

#[test]
fn a_mesh_turns_authentication_on_and_changes_keys_node_by_node_with_no_loss() -> Result {
    require!();
    let quick = "hello-interval = '300ms'\nneighbor-timeout = '3s'\nrefresh-interval = '1s'";
    let mesh = support::start(Topology::line(4), quick)?;
    let keys = [mesh.make_key("old.key")?, mesh.make_key("new.key")?];
    wait_two_way(&mesh)?;
    let listener = join(mesh.node(3), GROUP_V4)?;
    let sender = (mesh.node(0)).start_sending(Stream::to(GROUP_V4).count(u32::MAX).rate(50))?;
    listener.wait_for(1)?;

    let dropped = |node| -> Result<u64> {
        Ok(total(node, "control", "unauthenticated")? + total(node, "control", "replayed")?)
    };
    let mut dropped_when_all_signed = None;
    for auth in [
        "key-files = ['old.key']\naccept-unauthenticated = true",
        "accept-unauthenticated = false",
        "key-files = ['old.key', 'new.key']",
        "key-files = ['new.key']",
    ] {
        for node in mesh.nodes() {
            node.configure(&format!("[auth]\n{auth}"))?;
            node.ask("reload")?;
            wait_accepted(node)?;
        }
        let now = mesh.nodes().map(dropped).collect::<Result<Vec<_>>>()?;
        assert_eq!(*dropped_when_all_signed.get_or_insert(now.clone()), now);
    }
    expect_all(&listener, sender.stop()?)?;

    let node = mesh.node(1);
    let status = node.ask("show status")?;
    assert!(status.contains("authentication required"), "{status}");
    let said = [node.log(), status, node.show("status")?.to_string()].concat();
    for key in keys {
        assert!(!said.contains(&fs::read_to_string(key)?[..16]));
    }
    Ok(())
}

#[test]
fn a_node_with_the_wrong_key_is_named_and_kept_out_until_its_file_is_mended() -> Result {
    require!();
    let mesh = support::build(Topology::line(3))?;
    let (right, own) = (mesh.make_key("mesh.key")?, mesh.make_key("own.key")?);
    let [keyless, middle, stranger] = [0, 1, 2].map(|number| mesh.node(number));
    middle.configure("auth.key-files = ['mesh.key']")?;
    stranger.configure("auth.key-files = ['own.key']")?;
    mesh.start_all()?;

    let names = |node: Node| format!("Neighbour {} has the wrong key", node.ipv4());
    wait_until(PATIENCE, || {
        let why = middle.ask(&format!("why {GROUP_V4}"))?;
        Ok(why.contains(&names(keyless)) && why.contains(&names(stranger)))
    })?;
    assert!(wait_why(keyless, GROUP_V4, "wrong-key")?.contains("this node has none"));
    assert_eq!(middle.show("status")?["neighbors"], 0);

    fs::write(&own, fs::read(right)?)?;
    fs::set_permissions(&own, fs::Permissions::from_mode(0o644))?;
    let refusal = stranger.ask("reload").unwrap_err().to_string();
    assert!(refusal.contains("chmod 600"), "{refusal}");
    fs::set_permissions(&own, fs::Permissions::from_mode(0o600))?;
    stranger.ask("reload")?;
    wait_until(PATIENCE, || Ok(middle.show("status")?["neighbors"] == 1))?;
    assert!(
        !middle
            .ask(&format!("why {GROUP_V4}"))?
            .contains(&names(stranger))
    );
    Ok(())
}

#[test]
fn tshark_decodes_sealed_packets() -> Result {
    require!(Need::Tool("tshark"));
    let mesh = support::build(Topology::line(2))?;
    mesh.make_key("a.key")?;
    mesh.make_key("b.key")?;
    mesh.configure("auth.key-files = ['a.key', 'b.key']")?;
    let (node, wire) = (mesh.node(1), Wire::open(mesh.node(1), "wlan0")?);
    mesh.start_all()?;
    wait_two_way(&mesh)?;
    for group in [GROUP_V4, GROUP_V6] {
        let listener = join(node, group)?;
        mesh.node(0).send(Stream::to(group).count(1))?;
        listener.wait_for(1)?;
    }
    let capture = node.file("pcap");
    fs::write(&capture, pcap(&wire.heard()))?;
    let tshark = |words: &str| node.run(&format!("tshark -r {} {words}", capture.display()));

    let tlvs = tshark("-Y udp.port==269 -T fields -e packetbb.pkttlv.type")?;
    let sealed = |line: &str| line.starts_with("224,") && line.ends_with(",5,5");
    assert!(tlvs.lines().all(sealed), "{tlvs}");
    assert!(tlvs.contains("225") && tlvs.contains("226"), "{tlvs}");
    let faulty = "-Y 'udp.port==269 && (_ws.malformed || packetbb.error || !packetbb)'";
    assert_eq!(tshark(faulty)?, "");
    Ok(())
}
