//! What a running daemon shows of its radio, its motion and its sensors.

use std::net::UdpSocket;
use std::process::Stdio;

use netns_testbed::{Need, Node, PATIENCE, Result, Topology, require, wait_until};
use serde_json::Value;

use crate::support;

fn reading(node: Node, name: &str) -> Result<Value> {
    Ok(node.show("status")?["readings"][name].take())
}

/// What `node` shows of the signal of `neighbor`.
fn signal(node: Node, neighbor: Node) -> Result<Value> {
    let all = node.show("neighbors")?;
    let mut all = all.as_array().into_iter().flatten();
    let found = all.find(|entry| entry["address"] == neighbor.ipv4().to_string());
    Ok(found.map_or(Value::Null, |entry| entry["readings"]["signal_dbm"].clone()))
}

/// What a receiver at 48°07.2' N, 11°30' E says in one second.
fn nmea(second: u32, knots: f64) -> String {
    let time = format!("12{:02}{:02}.00", second / 60 % 60, second % 60);
    let place = "4807.2000,N,01130.0000,E";
    let sentences = [
        format!("GPGGA,{time},{place},1,08,0.9,545.4,M,46.9,M,,"),
        format!("GPRMC,{time},A,{place},{knots:.1},84.4,010625,,,A"),
    ];
    let framed = |body: &String| format!("${body}*{:02X}\r\n", body.bytes().fold(0, |a, b| a ^ b));
    sentences.iter().map(framed).collect()
}

#[test]
fn speed_comes_from_a_gpsd_that_comes_and_goes() -> Result {
    require!(Need::Tool("gpsd"));
    let mesh = support::start(Topology::line(1), "readings.gpsd = '127.0.0.1:2947'")?;
    let node = mesh.node(0);
    let receiver = node.enter(|| Ok(UdpSocket::bind("127.0.0.1:0")?))?;
    let mut second = 0;

    for knots in [20.0, 5.0] {
        // Its own IPC namespace keeps gpsd's made-up time away from this machine's NTP daemon.
        let words = "--ipc gpsd -N -n -b udp://127.0.0.1:10110".split(' ');
        let mut gpsd = node
            .command("unshare")
            .args(words)
            .stderr(Stdio::null())
            .spawn()?;
        wait_until(PATIENCE, || {
            second += 1;
            receiver.send_to(nmea(second, knots).as_bytes(), "127.0.0.1:10110")?;
            let shown = reading(node, "speed_mps")?["value"].as_f64();
            Ok(shown.is_some_and(|speed| (speed - knots * 1852.0 / 3600.0).abs() < 0.01))
        })?;
        let position = reading(node, "position")?;
        assert_eq!(position["source"], "gpsd");
        assert_eq!(position["value"]["longitude"], 11.5);

        gpsd.kill()?;
        gpsd.wait()?;
        wait_until(PATIENCE, || Ok(reading(node, "speed_mps")?.is_null()))?;
    }
    Ok(())
}

#[test]
fn a_file_supplies_a_neighbours_signal_and_is_read_again() -> Result {
    require!();
    let mesh = support::build(Topology::line(2))?;
    let (node, neighbor, file) = (mesh.node(0), mesh.node(1), mesh.node(0).file("readings"));
    node.configure(&format!("readings.file = {file:?}"))?;
    mesh.start_all()?;
    for (name, dbm) in [
        (neighbor.ipv4().to_string(), -60),
        (neighbor.mac().into(), -75),
    ] {
        std::fs::write(&file, format!("neighbor.'{name}'.signal-dbm = {dbm}"))?;
        wait_until(PATIENCE, || Ok(signal(node, neighbor)?["value"] == dbm))?;
    }
    assert_eq!(signal(node, neighbor)?["source"], "file");
    crate::probe::wait_log(node, "readings file")?;
    assert_eq!(
        node.log().matches("readings file").count(),
        1,
        "it was missing at first"
    );
    Ok(())
}

mod vm {
    use netns_testbed::Radio;

    use super::*;

    fn signal_by_iw(node: Node, neighbor: Node) -> Result<Option<i64>> {
        let station = node.run(&format!("iw dev wlan0 station get {}", neighbor.mac()))?;
        let mut words = station
            .split_whitespace()
            .skip_while(|&word| word != "signal:");
        Ok(words.nth(1).and_then(|dbm| dbm.parse().ok()))
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn the_signal_shown_is_that_of_iw() -> Result {
        require!(Need::Hwsim);
        for radio in [Radio::Ibss, Radio::MeshPoint] {
            let mesh = support::start(Topology::line(2).with_radio(radio), "")?;
            let (node, neighbor) = (mesh.node(0), mesh.node(1));
            for (power, heard) in [(15, -35), (5, -45)] {
                neighbor.set_tx_power(power)?;
                wait_until(PATIENCE, || Ok(signal(node, neighbor)?["value"] == heard))?;
                assert_eq!(signal_by_iw(node, neighbor)?, Some(heard), "{radio:?}");
            }
            assert_eq!(signal(node, neighbor)?["source"], "nl80211");
        }
        Ok(())
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn speed_comes_from_gpsd() -> Result {
        speed_comes_from_a_gpsd_that_comes_and_goes()
    }
}
