//! Stories on tables of links, and on radios whose signal misleads.

use super::*;

const LOSSY: &str = "0,1,0.6\n1,0,0.9";

/// Node 0 sends 2,000 packets from 1 s to 11 s, and node 1 listens, unless `changes` say otherwise.
fn on_table(table: &str, changes: &[&str]) -> Setup {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, table).unwrap();
    let links = format!("radio.links = {:?}", file.path());
    setup_with(&links, &[&["flow.rate=200"], changes].concat())
}

fn flood(table: &str, changes: &[&str]) -> Results {
    let setup = on_table(table, changes);
    World::new(&setup, 1).unwrap().run().unwrap()
}

#[track_caller]
fn assert_delivers(results: &Results, share: f64) {
    let is_near = (results.delivery.unwrap() - share).abs() < 0.03;
    assert!(is_near, "not {share}: {results}");
}

#[test]
fn each_direction_has_its_own_delivery_and_large_frames_may_fare_worse() {
    let there = flood(LOSSY, &["flow.ttl=1"]);
    assert_delivers(&there, 0.6);
    assert_eq!((there.nodes, there.collisions), (2, 0));
    let back = ["flow.source=1", "flow.members=[0]"];
    assert_delivers(&flood(LOSSY, &back), 0.9);
    assert_eq!(flood("0,1,1", &back).delivered, 0);
    assert_delivers(&flood(LOSSY, &["radio.link-frame-size=270"]), 0.36);
}

#[test]
fn nodes_that_do_not_hear_each_other_collide_unless_nothing_does() {
    let hidden = "0,1,1\n0,2,1\n1,3,1\n2,3,1";
    let at_once = ["flow.members=[3]", "router.data-jitter=0s", "flow.rate=10"];
    let collided = flood(hidden, &at_once);
    assert_eq!((collided.delivered, collided.collisions), (0, 200));
    let spared = flood(
        hidden,
        &[&at_once[..], &["radio.collisions=false"]].concat(),
    );
    assert_eq!((spared.delivered, spared.collisions), (100, 0));
    // Relays that hear each other take turns, unless they draw the same backoff.
    let linked = format!("{hidden}\n1,2,1\n2,1,1");
    let jittered = ["flow.members=[3]", "router.data-jitter=500us"];
    assert_eq!(flood(hidden, &jittered).delivered, 0);
    assert!(flood(&linked, &jittered).delivery > Some(0.9));
}

#[test]
fn a_unicast_frame_has_seven_tries_at_the_broadcast_rate_and_needs_its_acknowledgement() {
    for collisions in ["radio.collisions=true", "radio.collisions=false"] {
        for (ack_loss, chance) in [("true", 0.3_f64 * 0.5), ("false", 0.3)] {
            let ack_loss = format!("radio.link-ack-loss={ack_loss}");
            let changes = [collisions, &ack_loss, "flow.rate=20", "duration=102s"];
            let results = unicast_in(on_table("0,1,0.3\n1,0,0.5", &changes));
            assert_delivers(&results, 1.0 - 0.7_f64.powi(7));
            let frames = results.data_frames as f64;
            let tries = (1.0 - (1.0 - chance).powi(7)) / chance;
            assert!((frames / 2000.0 - tries).abs() < 0.15, "{results}");
            assert!((results.data_airtime_s / frames - 792e-6).abs() < 1e-9);
        }
    }
}

#[test]
fn a_radio_adds_its_own_error_to_the_signals_that_it_reports() {
    let error = "radio.signal-error=[-6, 4]";
    let read = |setup: &Setup| {
        let mut channel = Channel::new(setup, 1);
        [(1, 0), (0, 1)].map(|(from, to)| {
            let mut signals = Vec::new();
            channel.spread(from, 0, &mut signals);
            Some(channel.reading(from, to, signals[0].level, 0)?.0)
        })
    };
    let at_the_edge = setup("[[0, 0], [250, 0]]", &["radio.model=two-ray", error]);
    assert_eq!(read(&at_the_edge), [Some(-88), Some(-78)]);
    let table = on_table("0,1,1,-70\n1,0,1", &[error]);
    assert_eq!(read(&table), [None, Some(-66)]);
}

#[test]
fn interference_costs_frames_at_one_radio_and_leaves_its_signal_as_it_was() {
    // At half the range the mean is 8 times the threshold, and 2 times under 6 dB of interference.
    let (clear, spoilt) = ((-1.0_f64 / 8.0).exp(), (-0.5_f64).exp());
    let half_range = "[[0, 0], [125, 0]]";
    let fading = [
        "radio.model=shadowing",
        "radio.shadowing=0",
        "flow.rate=200",
        "flow.ttl=1",
    ];
    let with = |more: &[&'static str]| [&fading, more].concat();
    let at_listener = with(&["radio.interference=[0, 6.02]"]);
    assert_delivers(&run(half_range, &at_listener), spoilt);
    let at_sender = with(&["radio.interference=[6.02, 0]"]);
    assert_delivers(&run(half_range, &at_sender), clear);
    let at_times = with(&["radio.interference=6.02", "radio.interference-share=0.5"]);
    assert_delivers(&run(half_range, &at_times), clear.midpoint(spoilt));

    let levels = [at_listener, with(&[])].map(|changes| {
        let (setup, mut signals) = (setup(half_range, &changes), Vec::new());
        Channel::new(&setup, 1).spread(0, 0, &mut signals);
        signals[0].level
    });
    assert_eq!(levels[0], levels[1]);
}
