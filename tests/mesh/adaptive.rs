//! What `adaptive` does better than `odmrp`, between real daemons.

use std::fs;
use std::time::Duration;

use netns_testbed::{
    GROUP_V4, Impairment, Mesh, PATIENCE, Result, Stream, Topology, require, wait_until,
};
use serde_json::Value;

use crate::probe::{QUIET, entry, join, total, wait_two_way};
use crate::support;

const ADAPTIVE: &str = "variant = 'adaptive'\n";

/// How long the daemons have been ready to run with no CPU to run on, all added up.
fn time_kept_waiting(mesh: &Mesh) -> Result<Duration> {
    let of_each = mesh.nodes().map(|node| {
        // A kernel without these statistics excuses nothing.
        let times = fs::read_to_string(format!("/proc/{}/schedstat", node.pid()?));
        let nanos = (times.ok()).and_then(|times| times.split(' ').nth(1)?.parse().ok());
        Ok(Duration::from_nanos(nanos.unwrap_or(0)))
    });
    of_each.sum()
}

/// Streams 50 packets a second, and cuts one link of the stream's path after another. Each cut may cost
/// a fifth of a second. The time for which a busy machine stalls the daemons is not theirs.
///
/// `cuts` count the links from the listener's end.
fn cuts_cost_little(
    topology: Topology,
    settings: &str,
    [source, member]: [usize; 2],
    cuts: &[usize],
) -> Result {
    const RATE: u32 = 50;
    let mesh = support::start(topology, settings)?;
    wait_two_way(&mesh)?;
    let listener = join(mesh.node(member), GROUP_V4)?;
    let _sender = (mesh.node(source)).start_sending(Stream::to(GROUP_V4).count(6000).rate(RATE))?;
    let upstream_of = |node: usize| -> Result<usize> {
        let upstream = entry(mesh.node(node), "flows", GROUP_V4)?["upstream"].clone();
        let found = mesh
            .nodes()
            .find(|other| upstream == other.ipv4().to_string());
        Ok(found.expect("an upstream").number())
    };
    for &links_up in cuts {
        let before = listener.wait_for(listener.arrivals().len() + 150)?.received;
        let below = (0..links_up).try_fold(member, |node, _| upstream_of(node))?;
        let above = upstream_of(below)?;
        let waited_before = time_kept_waiting(&mesh)?;
        mesh.cut(above, below)?;
        listener.wait_for(listener.arrivals().len() + 75)?;
        let arrivals = &listener.arrivals()[before - 1..];
        let span = arrivals[arrivals.len() - 1].number - arrivals[0].number + 1;
        let lost = span - arrivals.len() as u32;
        let stalled = time_kept_waiting(&mesh)? - waited_before;
        println!("cutting {above} from {below} lost {lost} packets; daemons stalled {stalled:.0?}");
        assert!(Duration::from_secs(lost.into()) / RATE <= Duration::from_millis(200) + stalled);
        mesh.restore(above, below)?;
        // The link is of use again once each end has heard the other.
        for (node, other) in [(above, below), (below, above)] {
            let is_back = |neighbor: &Value| {
                neighbor["address"] == mesh.node(other).ipv4().to_string()
                    && neighbor["blacklisted"] == false
                    && neighbor["last_heard_s"].as_f64() < Some(0.5)
            };
            wait_until(PATIENCE, || {
                Ok((mesh.node(node).show("neighbors")?.as_array())
                    .is_some_and(|all| all.iter().any(is_back)))
            })?;
        }
    }
    Ok(())
}

fn a_cut_in_a_diamond_costs_at_most_a_fifth_of_a_second(settings: &str) -> Result {
    cuts_cost_little(Topology::diamond(), settings, [0, 3], &[0, 1])
}

both_forwarders!(a_cut_in_a_diamond_costs_at_most_a_fifth_of_a_second: extra);

/// The grid of `scripts/demo`, where the way round a cut takes new relays.
#[test]
fn a_cut_in_a_grid_costs_at_most_a_fifth_of_a_second() -> Result {
    require!();
    cuts_cost_little(Topology::grid(5, 5), ADAPTIVE, [10, 14], &[0, 2])
}

fn delivered_over_lossy_links(variant: &str) -> Result<usize> {
    let mesh = support::build(Topology::line(4))?;
    mesh.configure(&format!("variant = '{variant}'\nhello-interval = '250ms'"))?;
    mesh.impair_all(Impairment::loss(20.0))?;
    mesh.start_all()?;
    let listener = join(mesh.node(3), GROUP_V4)?;
    // Eight in each family.
    wait_until(PATIENCE, || {
        Ok(total(mesh.node(3), "control", "hellos_sent")? >= 16)
    })?;
    let sender = mesh
        .node(0)
        .start_sending(Stream::to(GROUP_V4).count(20_000).rate(100))?;
    // Either may lose its first queries and replies, so the count starts once the route is whole.
    wait_until(PATIENCE, || {
        Ok(entry(mesh.node(0), "flows", GROUP_V4)?["downstream"][0].is_string())
    })?;
    let first = sender.sent() as u32;
    wait_until(PATIENCE, || Ok(sender.sent() as u32 >= first + 600))?;
    sender.stop()?;
    assert_eq!(listener.wait_quiet(QUIET)?.duplicates, 0);
    Ok(listener
        .arrivals()
        .iter()
        .filter(|arrival| (first..first + 600).contains(&arrival.number))
        .count())
}

#[test]
fn more_arrives_than_with_odmrp_over_links_that_lose_a_fifth() -> Result {
    require!();
    let (odmrp, adaptive) = (
        delivered_over_lossy_links("odmrp")?,
        delivered_over_lossy_links("adaptive")?,
    );
    println!("of 600 packets, odmrp delivers {odmrp} and adaptive {adaptive}");
    assert!(adaptive > odmrp);
    Ok(())
}

mod vm {
    use netns_testbed::{Need, Radio};

    use super::*;
    use crate::probe::expect_all;

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn radios_carry_the_stream_in_unicast_frames() -> Result {
        require!(Need::Hwsim);
        let mesh = support::start(Topology::line(3).with_radio(Radio::Ibss), ADAPTIVE)?;
        wait_two_way(&mesh)?;
        let (source, listener) = (mesh.node(0), join(mesh.node(2), GROUP_V4)?);
        let first_link = || Ok::<_, netns_testbed::Error>(source.show("neighbors")?[0].take());
        wait_until(PATIENCE, || Ok(first_link()?["signal_dbm"].is_number()))?;
        assert!(first_link()?["bit_rate_bps"].is_null(), "it is unused");
        assert!(source.show("status")?["readings"]["bit_rate_bps"].is_null());
        source.send(Stream::to(GROUP_V4).count(300).rate(100))?;
        expect_all(&listener, 300)?;
        assert!(first_link()?["bit_rate_bps"].is_number());
        let relay = mesh.node(1).ipv4().to_string();
        assert_eq!(entry(source, "flows", GROUP_V4)?["unicast"][0], relay);
        assert_eq!(
            entry(mesh.node(1), "flows", GROUP_V4)?["unicast"][0],
            mesh.node(2).ipv4().to_string()
        );
        // A station's own counter takes in only the frames addressed to it.
        let station = mesh
            .node(1)
            .run(&format!("iw dev wlan0 station get {}", mesh.node(2).mac()))?;
        let sent = station
            .lines()
            .find_map(|line| line.trim().strip_prefix("tx packets:"));
        assert!(
            sent.unwrap().trim().parse::<u32>().unwrap() >= 100,
            "{station}"
        );
        Ok(())
    }
}
