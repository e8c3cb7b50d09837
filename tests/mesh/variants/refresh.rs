//! Variants that change when a source queries.

use std::fs;

use super::*;

/// Streams for longer than plain ODMRP's refresh interval, and sees no query. Gives the count so far.
fn expect_quiet(mesh: &Mesh, listener: &Listener) -> Result<u64> {
    let sent = queries(mesh)?;
    receive_for(listener, 4)?;
    assert_eq!(queries(mesh)?, sent);
    Ok(sent)
}

fn repairs(node: Node) -> Result<u64> {
    total(node, "control", "repairs")
}

#[test]
fn feedback_lengthens_its_interval_on_good_delivery_and_shortens_it_on_bad() -> Result {
    require!();
    let settings = "refresh-interval = '1s'\nmin-refresh-interval = '500ms'
        first-packet-wait = '500ms'\nfeedback = { interval-step = '250ms', max-interval = '1500ms' }";
    let mesh = build(Topology::line(4), "feedback", settings)?;
    start(&mesh)?;
    let interval = || Ok(flow(mesh.node(0))?["refresh_interval_s"].as_f64());
    let (sender, _listener) = stream(&mesh, 3)?;
    wait_until(PATIENCE, || interval().map(|s| s == Some(1.5)))?;

    // These packets die at the last relay while replies still come, so only the counts tell.
    let _short_lived = mesh.node(0).start_sending(endless(GROUP_V4).ttl(2))?;
    sender.stop()?;
    wait_until(PATIENCE, || interval().map(|s| s == Some(0.5)))?;
    assert_ne!(flow(mesh.node(0))?["downstream"], serde_json::json!([]));
    Ok(())
}

#[test]
fn lm_is_quiet_on_a_still_mesh_and_leaves_a_link_whose_signal_falls() -> Result {
    require!();
    let mesh = build(Topology::diamond(), "lm", "query-jitter = '100ms'")?;
    let file = mesh.node(3).file("readings");
    (mesh.node(3)).configure(&format!("readings.file = '{}'", file.display()))?;
    start(&mesh)?;
    let (_sender, listener) = stream(&mesh, 3)?;
    let relay = upstream(&mesh, 3)?.expect("an upstream");
    let hear_at = |dbm: i32| {
        let address = mesh.node(relay).ipv4();
        fs::write(&file, format!("neighbor.'{address}'.signal-dbm = {dbm}"))
    };
    hear_at(-70)?;
    let sent = expect_quiet(&mesh, &listener)?;

    let start = listener.report().received;
    wait_until(PATIENCE, || {
        // 3 dB a second.
        let fall = 3 * (listener.report().received - start) / RATE;
        hear_at((-70 - fall as i32).max(-100))?;
        Ok(upstream(&mesh, 3)? == Some(3 - relay))
    })?;
    assert!(repairs(mesh.node(3))? > 0 && queries(&mesh)? > sent);
    Ok(())
}

#[test]
fn gm_is_quiet_on_a_still_mesh_and_queries_when_a_neighbour_comes() -> Result {
    require!();
    let mesh = build(Topology::new(4, [(0, 1), (1, 2), (0, 3)]), "gm", "")?;
    start(&mesh)?;
    let (_sender, listener) = stream(&mesh, 2)?;
    let sent = expect_quiet(&mesh, &listener)?;
    mesh.connect(2, 3)?;
    wait_until(PATIENCE, || Ok(repairs(mesh.node(2))? > 0))?;
    receive_for(&listener, 1)?;
    wait_until(PATIENCE / 6, || Ok(queries(&mesh)? > sent))
}

mod vm {
    use netns_testbed::{Need, Radio};

    use super::*;

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn fnrlp_moves_the_route_before_a_fading_radio_link_is_cut() -> Result {
        require!(Need::Hwsim);
        // At no power at all, a radio is heard at -50 dBm.
        let settings = "refresh-interval = '200s'\nquery-jitter = '100ms'
            prediction = { threshold = -50, critical-period = '10s' }";
        let topology = Topology::diamond().with_radio(Radio::Ibss);
        let mesh = build(topology, "fnrlp", settings)?;
        start(&mesh)?;
        let (sender, listener) = stream(&mesh, 3)?;
        let relay = upstream(&mesh, 3)?.expect("an upstream");
        let other = mesh.node(3 - relay);

        let mut power = 20;
        while flow(other)?["forwarded"].as_u64().unwrap_or(0) == 0 {
            assert!(power > 0, "the route stayed to the edge of range");
            power -= 1;
            mesh.node(relay).set_tx_power(power)?;
            listener.wait_for(listener.report().received + RATE / 2)?;
        }
        mesh.cut(relay, 3)?;
        receive_for(&listener, 1)?;
        let sent = sender.stop()?;
        assert_eq!(listener.wait_for(sent)?.duplicates, 0);
        assert_eq!(upstream(&mesh, 3)?, Some(other.number()));
        println!("the route moved with {power} dB to spare");
        Ok(())
    }
}
