//! Arbitrary tree messages, for the property tests.

use std::time::Duration;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::wire::tests::{host, session};
use crate::wire::{Message, Sequence};

fn micros() -> impl Strategy<Value = Micros> {
    prop_oneof![Just(0), 0..50_000u32, Just(u32::MAX)].prop_map(Micros)
}

fn constraint() -> impl Strategy<Value = Constraint> {
    select(&Constraint::ALL[..])
}

prop_compose! {
    fn tree(v6: bool)(session in session(v6), shared: bool) -> TreeId {
        TreeId { group: session.group, source: (!shared).then_some(session.source) }
    }
}

prop_compose! {
    fn hop(v6: bool)(to in host(v6), ticket in prop_oneof![0..8u16, any::<u16>()]) -> Hop {
        Hop { to, ticket }
    }
}

prop_compose! {
    fn needs()(
        bandwidth: Option<u32>, power: Option<u8>, delay in option::of(micros()), time_limit in option::of(micros()),
    ) -> Needs {
        Needs { bandwidth, power, delay, time_limit }
    }
}

prop_compose! {
    fn position(v6: bool)(
        session in session(v6), hops in prop_oneof![0..4u8, Just(u8::MAX)], delay in micros(), needs in needs(),
        path in prop_oneof![vec(host(v6), 0..3), vec(host(v6), Position::MAX_PATH)],
    ) -> Position {
        Position { root: session.originator, sequence: session.sequence, hops, delay, needs, path }
    }
}

prop_compose! {
    fn demand(v6: bool)(
        senders in option::of(vec(host(v6), 0..=Demand::MAX_SENDERS)), budget in option::of(micros()),
    ) -> Demand {
        Demand { senders, budget }
    }
}

prop_compose! {
    fn source_request(v6: bool)(
        session in session(v6), position in position(v6), hop_limit: u8, ticks: u16, elapsed in micros(),
        unanswered: u8, blocked in option::of(constraint()),
    ) -> Message {
        let tree = TreeId { group: session.group, source: Some(session.source) };
        let lifetime = Duration::from_millis(10 * u64::from(ticks));
        SourceRequest { tree, position, hop_limit, lifetime, elapsed, unanswered, blocked }.into()
    }
}

prop_compose! {
    fn join_request(v6: bool)(
        tree in tree(v6), session in session(v6), hop_limit: u8, hop in option::of(hop(v6)), needs in needs(),
        budget in option::of(micros()), merge in option::of(host(v6)), unfiltered: bool, candidate: bool,
    ) -> Message {
        let (requester, sequence) = (session.originator, session.sequence);
        JoinRequest { tree, requester, sequence, hop_limit, hop, needs, budget, merge, unfiltered, candidate }.into()
    }
}

prop_compose! {
    fn join_offer(v6: bool)(
        tree in tree(v6), hop in hop(v6), session in session(v6), position in position(v6), distance: u8,
    ) -> Message {
        JoinOffer { tree, hop, requester: session.originator, request: session.sequence, position, distance }.into()
    }
}

fn step(v6: bool) -> impl Strategy<Value = Step> {
    let graft = (demand(v6), option::of(host(v6)), option::of(micros()));
    prop_oneof![
        4 => graft.prop_map(|(demand, root, elapsed)| Step::Graft { demand, root, elapsed }),
        2 => select(vec![Step::Prune, Step::Dismiss, Step::Resign]),
        1 => demand(v6).prop_map(Step::Lead),
        1 => constraint().prop_map(Step::Refused),
    ]
}

prop_compose! {
    fn refresh(v6: bool)(
        tree in tree(v6), position in position(v6), status in select(&[Status::Attached, Status::CutOff, Status::Ended][..]),
        downstream in vec(host(v6), 0..=TreeRefresh::MAX_DOWNSTREAM),
    ) -> Message {
        TreeRefresh { tree, position, status, downstream }.into()
    }
}

prop_compose! {
    fn group_hello(v6: bool)(session in session(v6), sequence: u16, hop_count: u8, hop_limit: u8) -> Message {
        GroupHello { group: session.group, leader: session.originator, sequence: Sequence(sequence), hop_count, hop_limit }.into()
    }
}

pub fn message(v6: bool) -> BoxedStrategy<Message> {
    let activation = (tree(v6), hop(v6), step(v6));
    prop_oneof![
        source_request(v6).boxed(),
        join_request(v6).boxed(),
        join_offer(v6).boxed(),
        (activation.prop_map(|(tree, hop, step)| Activation { tree, hop, step }.into())).boxed(),
        refresh(v6).boxed(),
        group_hello(v6).boxed(),
        hop(v6).prop_map(|hop| HopAck(hop).into()),
        host(v6).prop_map(|originator| Reboot { originator }.into()),
    ]
    .boxed()
}
