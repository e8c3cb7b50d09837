//! Seeded round trips, and the strategies that make arbitrary messages.

use std::net::IpAddr;
use std::time::Duration;

use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::rfc5444::{Packet, packet_header};
use super::seal::{Key, Seal};
use super::*;

/// The same cases on every run.
pub fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(269),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Addresses that often share a head, and are often the same.
pub fn host(v6: bool) -> impl Strategy<Value = IpAddr> + Clone {
    (0..2u8, 0..6u8).prop_map(move |(a, b)| {
        if v6 {
            IpAddr::from([0xfd00, a.into(), 0, 0, 0, 0, 0, b.into()])
        } else {
            IpAddr::from([10, a, 0, b])
        }
    })
}

pub fn session(v6: bool) -> impl Strategy<Value = Session> {
    let group: IpAddr = if v6 { "ff15::1" } else { "239.1.1.1" }.parse().unwrap();
    let sequence = prop_oneof![0..3u16, any::<u16>()];
    (host(v6), host(v6), sequence).prop_map(move |(originator, source, n)| Session {
        originator,
        source,
        group,
        sequence: Sequence(n),
    })
}

fn duration() -> impl Strategy<Value = Duration> {
    any::<u16>().prop_map(|ticks| Duration::from_millis(10 * u64::from(ticks)))
}

fn branch(v6: bool) -> impl Strategy<Value = Option<Branch>> {
    let service = (any::<bool>(), 0..128u8).prop_map(|(unicast, wait)| Service {
        unicast,
        wait: Ticks(wait),
    });
    option::of(
        (any::<u8>(), vec((host(v6), service), 0..4)).prop_map(|(time, served)| Branch {
            time: Ticks(time),
            served,
        }),
    )
}

prop_compose! {
    fn query(v6: bool)(
        session in session(v6), hops: (u8, u8), membership_time in option::of(duration()), flags: [bool; 5],
        fuzzy: Option<(u8, u8, Option<u32>, Option<u8>, Option<u16>, Option<u8>)>,
        metrics: (Option<u8>, Option<u16>, Option<u32>, Option<u16>), branch in branch(v6),
        path in vec(host(v6), 0..=JoinQuery::MAX_PATH), unknown in vec((200..224u8, any::<u8>(), vec(any::<u8>(), 0..12)), 0..3),
    ) -> JoinQuery {
        JoinQuery {
            hop_count: hops.0, membership_time, triggered: flags[0], unfiltered: flags[1], wants_counts: flags[2], heavy: flags[3], forming: flags[4],
            fuzzy: fuzzy.map(|(policy, previous_forwarders, bit_rate, loss, speed, battery)| FuzzyFields { policy, previous_forwarders, bit_rate, loss, speed, battery }),
            new_forwarders: metrics.0, stability: metrics.1, bandwidth: metrics.2, cost: metrics.3, branch, path, unknown,
            ..JoinQuery::new(session, hops.1)
        }
    }
}

prop_compose! {
    fn reply(v6: bool)(
        session in session(v6), next_hop in option::of(host(v6)), flags: [bool; 5], branch in branch(v6),
        receivers in vec((host(v6), any::<u32>()), 0..=JoinReply::MAX_RECEIVERS), path in vec(host(v6), 0..4),
    ) -> JoinReply {
        let [ack_required, forwarding, backup, extra, leaving] = flags;
        JoinReply { session, next_hop, ack_required, forwarding, backup, extra, leaving, branch, receivers, path }
    }
}

prop_compose! {
    fn hello(v6: bool)(
        originator in host(v6), sequence: u16, validity in duration(), protocol in 0..4u8, flags: [bool; 3], battery: Option<u8>,
        bandwidth_in_use: Option<u32>, own in option::of(standing()),
        neighbors in vec((host(v6), any::<[bool; 2]>(), 0..16u8, 0..4usize, standing(), any::<u8>()), 0..=Hello::MAX_NEIGHBORS),
        (broadcasts, tells_counts) in any::<(Option<[u16; 2]>, bool)>(), unicasts in vec((host(v6), any::<u16>()), 0..4), interests in interests(v6),
    ) -> Hello {
        let neighbors = neighbors.into_iter().map(|(address, [symmetric, relay], reception, grade, standing, counted)| {
            let counted = own.and(tells_counts.then_some(counted));
            (address, LinkState { symmetric, relay, reception, grade: Grade::ALL[grade], standing: own.and(Some(standing)), counted })
        }).collect();
        let [selects_relays, partial, starting] = flags;
        Hello { originator, sequence: Sequence(sequence), validity, protocol, selects_relays, partial, starting, battery, bandwidth_in_use, standing: own, broadcasts, neighbors, unicasts, interests }
    }
}

fn topic(v6: bool) -> impl Strategy<Value = Topic> {
    let fact = prop::sample::select(&[Fact::OlderNodes, Fact::AllGroups, Fact::GroupsOnly]);
    let stand_in = Fact::OlderNodes.stand_in(if v6 { "::" } else { "0.0.0.0" }.parse().unwrap());
    let group = prop_oneof![session(v6).prop_map(|of| of.group), Just(stand_in.unwrap())];
    prop_oneof![
        fact.prop_map(Topic::Fact),
        (group, option::of(host(v6))).prop_map(|(group, source)| Topic::Group(group, source)),
    ]
}

prop_compose! {
    fn interests(v6: bool)(records in btree_map(topic(v6), any::<(u16, [bool; 3])>(), 0..5), digest: Option<u32>, flags: [bool; 2]) -> Interests {
        let has_stand_ins = flags[1] && records.keys().any(|topic| matches!(topic, Topic::Fact(Fact::OlderNodes | Fact::AllGroups)));
        let records = records.into_iter().map(|(topic, (version, [is_wanted, sender_listens, sender_blocks]))| {
            (topic, Interest { version: Sequence(version), is_wanted, sender_listens, sender_blocks })
        }).collect();
        Interests { records, digest, listens_to_more: flags[0], has_stand_ins }
    }
}

prop_compose! {
    fn readiness(v6: bool)(session in session(v6), is_ready: bool, upstream in option::of(host(v6)), awaited in vec(host(v6), 0..4)) -> Readiness {
        Readiness { session, is_ready, upstream, awaited }
    }
}

prop_compose! {
    fn standing()(is_relay: bool, priority in 0..128u8) -> Standing {
        Standing { is_relay, priority }
    }
}

prop_compose! {
    fn detour(v6: bool)(session in session(v6), hop_limit: u8, duration in duration(), ends_tree: bool, lacks_route: bool, suspects in vec(host(v6), 0..3)) -> Detour {
        Detour { session, hop_limit, duration, ends_tree, lacks_route, suspects }
    }
}

prop_compose! {
    fn nack(v6: bool)(session in session(v6), spans in vec((place(), 1..1 << 24), 0..4), times: [u16; 2]) -> Nack {
        let [max_age, patience] = times.map(|millis| Duration::from_millis(millis.into()));
        let spans = spans.into_iter().map(|(from, length)| Span { from, to: from.plus(length) }).collect();
        Nack { group: session.group, source: session.source, asked: session.originator, spans, max_age, patience }
    }
}

prop_compose! {
    fn echo(v6: bool)(session in session(v6), next: u16, age: u16, share: Option<u32>) -> Echo {
        let age = Duration::from_millis(age.into());
        Echo { group: session.group, source: session.source, upstream: session.originator, next, age, share }
    }
}

/// Often near the start of a flow.
fn place() -> impl Strategy<Value = Place> {
    prop_oneof![0..1u32 << 17, any::<u32>()].prop_map(Place::from_bits)
}

prop_compose! {
    fn inventory(v6: bool)(session in session(v6), flows in vec((host(v6), place(), 0..16u32), 0..4)) -> Inventory {
        let latest = |(source, place, steps): (_, Place, _)| (source, Latest { next: place.rounded_up(), age: Latest::AGE_STEP * steps });
        Inventory { group: session.group, flows: flows.into_iter().map(latest).collect() }
    }
}

pub fn message(v6: bool) -> impl Strategy<Value = Message> {
    let error = (
        session(v6),
        any::<u8>(),
        option::of(host(v6)),
        any::<bool>(),
    );
    prop_oneof![
        query(v6).prop_map(Message::from),
        reply(v6).prop_map(Message::from),
        hello(v6).prop_map(Message::from),
        detour(v6).prop_map(Message::from),
        readiness(v6).prop_map(Message::from),
        nack(v6).prop_map(Message::from),
        inventory(v6).prop_map(Message::from),
        echo(v6).prop_map(Message::from),
        (host(v6), any::<u32>())
            .prop_map(|(originator, share)| Strain { originator, share }.into()),
        (host(v6), 0..300u16).prop_map(|(originator, padding)| Probe {
            originator,
            padding
        }
        .into()),
        tree::strategies::message(v6),
        error.prop_map(|(session, hop_limit, next_hop, refused)| RouteError {
            session,
            hop_limit,
            next_hop,
            refused
        }
        .into()),
        (session(v6), host(v6), any::<Option<u16>>()).prop_map(|(session, requester, price)| {
            RouteRequest {
                session,
                requester,
                price,
            }
            .into()
        }),
    ]
}

pub fn packet(messages: &[Message]) -> Vec<u8> {
    packet_header(&[])
        .into_iter()
        .chain(messages.iter().flat_map(Message::write))
        .collect()
}

pub fn read_all(bytes: &[u8]) -> Result<Vec<Message>, Malformed> {
    Packet::read(bytes)?
        .envelopes()
        .filter_map(|envelope| envelope.and_then(|e| Message::read(&e)).transpose())
        .collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn messages_come_back_as_they_were_written(messages in any::<bool>().prop_flat_map(|v6| vec(message(v6), 0..4))) {
        prop_assert_eq!(read_all(&packet(&messages)), Ok(messages));
    }

    #[test]
    fn whatever_is_read_from_a_damaged_packet_round_trips(message in message(false), damage in vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        let mut bytes = packet(&[message]);
        for (index, octet) in damage {
            *index.get_mut(&mut bytes) = octet;
        }
        if let Ok(messages) = read_all(&bytes) {
            prop_assert_eq!(read_all(&packet(&messages)), Ok(messages));
        }
    }

    #[test]
    fn a_seal_holds_only_for_its_key_sender_and_bytes(message in message(false), index: prop::sample::Index, bit in 0..8u8) {
        let (keys, sender) = ([Key::new(&[1; 32])], IpAddr::from([10, 0, 0, 1]));
        let seal = Seal { index: 7, counter: 9, challenge: Some((1, 2)), response: Some(3) };
        let mut bytes = seal.write(&keys, sender, &message.write());
        prop_assert!(bytes.len() <= 1 + message.write().len() + Seal::overhead(1));
        let verify = |bytes: &[u8], keys: &[Key], sender| Seal::verify(&Packet::read(bytes).ok()?, keys, sender);
        prop_assert_eq!(verify(&bytes, &keys, sender), Some(seal));
        prop_assert_eq!(verify(&bytes, &[Key::new(&[2; 32])], sender), None);
        prop_assert_eq!(verify(&bytes, &keys, IpAddr::from([10, 0, 0, 2])), None);
        *index.get_mut(&mut bytes) ^= 1u8 << bit;
        prop_assert_eq!(verify(&bytes, &keys, sender), None);
    }
}

#[test]
fn a_plain_query_has_the_layout_of_the_draft() {
    let (source, group) = (IpAddr::from([10, 0, 0, 1]), IpAddr::from([239, 1, 1, 1]));
    let query = JoinQuery::new(
        Session {
            originator: source,
            source,
            group,
            sequence: Sequence(0x1234),
        },
        64,
    );
    let expected = [
        224, 0xf3, 0, 24, 10, 0, 0, 1, 64, 0, 0x12, 0x34, 0, 0, 1, 0, 239, 1, 1, 1, 0, 2, 128, 0,
    ];
    assert_eq!(Message::from(query).write(), expected);
}

#[test]
fn another_protocols_messages_are_skipped() {
    let olsr_hello = [0, 0, 0x03, 0, 8, 0xde, 0xad, 0xbe, 0xef];
    assert_eq!(read_all(&olsr_hello), Ok(vec![]));
}
