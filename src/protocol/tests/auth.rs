use super::net::*;
use crate::protocol::*;
use crate::wire::seal::{Key, Seal};
use crate::wire::tests::packet;
use crate::wire::{JoinQuery, Message, Sequence, Session};

const PLAIN: &str = "variant = 'odmrp'";

fn give_keys(net: &mut Net, node: usize, secrets: &[u8], accept_unauthenticated: bool) {
    net.hosts[node].router.set_keys(&Keyring {
        keys: secrets.iter().map(|&n| Key::new(&[n; 32])).collect(),
        accept_unauthenticated,
    });
}

/// A line of three with one key, after a stream from end to end.
fn keyed_line() -> Net {
    let mut net = Net::line(3, PLAIN);
    (0..3).for_each(|node| give_keys(&mut net, node, &[1], false));
    net.join(2);
    net.run(ms(1000));
    assert_eq!(net.stream(&[0], ms(4000)), net.hosts[2].received);
    net
}

fn restart(net: &mut Net, node: usize) {
    net.restart(node, PLAIN);
    give_keys(net, node, &[1], false);
}

fn inject(net: &mut Net, from: usize, packets: &[Vec<u8>]) {
    for bytes in packets {
        let from = link(from);
        net.tell(1, Event::Datagram { from, bytes });
    }
}

/// Gives node 1 the packets as if from `from`, and checks that they change nothing.
#[track_caller]
fn assert_ignored(net: &mut Net, from: usize, packets: &[Vec<u8>]) {
    let state = |net: &Net| {
        let Snapshot {
            neighbors, routes, ..
        } = net.snapshot(1);
        let crate::model::Rules { flows, groups, .. } = &net.hosts[1].path.rules;
        let accepted = net.stats(1).packets_accepted;
        format!("{neighbors:?} {routes:?} {flows:?} {groups:?} {accepted}")
    };
    let (before, received) = (state(net), net.stats(1).packets_received);
    inject(net, from, packets);
    assert!(net.stats(1).packets_received > received);
    assert_eq!(state(net), before);
}

fn made_up_query() -> Message {
    let session = Session {
        originator: address(7),
        source: address(7),
        group: GROUP,
        sequence: Sequence(1),
    };
    JoinQuery::new(session, 8).into()
}

/// Node 0's next packet, kept from node 1.
fn intercept(net: &mut Net) -> Vec<u8> {
    net.cut(0, 1);
    let sent = net.hosts[0].sent.len();
    net.run(ms(2100));
    net.connect(0, 1);
    net.hosts[0].sent[sent].clone()
}

#[test]
fn forged_packets_change_nothing_and_cast_no_doubt_on_a_true_neighbour() {
    let mut net = keyed_line();
    for from in [0, 7] {
        let other_key = [Key::new(&[2; 32])];
        let sealed = Seal::default().write(&other_key, address(from), &made_up_query().write());
        assert_ignored(&mut net, from, &[packet(&[made_up_query()]), sealed]);
    }
    assert_eq!(net.stats(1).unauthenticated, 4);
    assert_eq!(net.snapshot(1).unauthenticated, [link(7)]);
    assert_eq!(net.hosts[1].notices, [Notice::Unauthenticated(link(7))]);
}

#[test]
fn an_altered_or_readdressed_packet_changes_nothing_and_spares_the_true_one() {
    let mut net = keyed_line();
    let fresh = intercept(&mut net);
    let flipped = (0..8 * fresh.len()).map(|bit| {
        let mut bytes = fresh.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        bytes
    });
    let cut = (0..fresh.len()).map(|length| fresh[..length].to_vec());
    let grown = [[fresh.clone(), made_up_query().write()].concat()];
    assert_ignored(
        &mut net,
        0,
        &Vec::from_iter(flipped.chain(cut).chain(grown)),
    );
    let fresh = [fresh];
    assert_ignored(&mut net, 2, &fresh);
    assert_ignored(&mut net, 7, &fresh);

    let accepted = net.stats(1).packets_accepted;
    inject(&mut net, 0, &fresh);
    assert_eq!(net.stats(1).packets_accepted, accepted + 1);
    assert_ignored(&mut net, 0, &fresh);
}

#[test]
fn replays_change_nothing_even_after_either_side_restarts_or_forgets() {
    type Upset = fn(&mut Net);
    let upsets: [Upset; 5] = [
        |_| {},
        |net| restart(net, 0),
        |net| restart(net, 1),
        |net| (0..2).for_each(|node| restart(net, node)),
        |net| {
            net.cut(0, 1);
            net.run(ms(400_000));
            net.connect(0, 1);
        },
    ];
    for upset in upsets {
        let mut net = keyed_line();
        let recorded = net.hosts[0].sent.clone();
        upset(&mut net);
        // Before, while and after the challenges that the replays bring on are answered.
        for _ in 0..100 {
            assert_ignored(&mut net, 0, &recorded);
            net.run(ms(30));
        }
        let before = net.hosts[2].received;
        assert_eq!(net.stream(&[0], ms(4000)), net.hosts[2].received - before);
    }
}

#[test]
fn replays_of_its_earlier_runs_do_not_shut_out_a_restarted_node() {
    let mut net = keyed_line();
    let mut recorded = Vec::new();
    for _ in 0..3 {
        recorded.extend(net.hosts[0].sent.clone());
        restart(&mut net, 0);
        let accepted = net.stats(1).packets_accepted;
        net.cut(1, 2);
        for _ in 0..1000 {
            inject(&mut net, 0, &recorded);
            net.run(ms(1));
        }
        assert!(net.stats(1).packets_accepted > accepted);
    }
    // One old index for a second, then two, then three: each is worth 10 challenges and 20 responses.
    assert!(net.stats(1).packets_sent < 6 * 30 + 30);
}

#[test]
fn a_packet_that_is_overtaken_is_still_accepted() {
    let mut net = keyed_line();
    let late = intercept(&mut net);
    net.run(ms(2100));
    let accepted = net.stats(1).packets_accepted;
    inject(&mut net, 0, &[late]);
    assert_eq!(net.stats(1).packets_accepted, accepted + 1);
}

#[test]
fn every_variant_turns_keys_on_changes_them_and_turns_them_off_with_no_loss() {
    let steps: [(&[u8], bool); 6] = [
        (&[1], true),
        (&[1], false),
        (&[1, 2], false),
        (&[2], false),
        (&[2], true),
        (&[], false),
    ];
    for variant in Variant::ALL.iter().filter(|&&v| v != Variant::Flood) {
        let mut net = Net::line(4, &format!("variant = '{variant}'"));
        net.join(3);
        net.run(ms(10_000));
        let mut sent = net.stream(&[0], ms(2000));
        for (secrets, accept_unauthenticated) in steps {
            for node in 0..4 {
                give_keys(&mut net, node, secrets, accept_unauthenticated);
                sent += net.stream(&[0], ms(10_000));
            }
        }
        assert_eq!(net.hosts[3].received, sent, "{variant}");
    }
}

#[test]
fn a_seal_has_the_documented_octets() {
    let seal = Seal {
        index: 0x0102_0304_0506_0708,
        counter: 9,
        ..Seal::default()
    };
    let bytes = seal.write(&[Key::new(&[1; 32])], address(0), b"body");
    let hex: String = bytes.iter().map(|octet| format!("{octet:02x}")).collect();
    // Made with Python's hmac, from the layout in `docs/security.md`.
    assert_eq!(
        hex,
        "040038e0100c010203040506070800000009059002250303020c06\
         edc461a45345e3cce6008fb70d26d5282c0ed4229351c4e01d8324b6a9d34f37626f6479"
    );
}
