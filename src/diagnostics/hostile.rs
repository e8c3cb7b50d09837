//! Puts any bytes through every parser of diagnostics, and through all that uses what they parse.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use super::account::{Account, is_steering};
use super::map::Map;
use super::topology::Topology;
use super::trace::Trace;
use super::{Diagnostics, Task};
use crate::cli::{map_page, map_table};
use crate::link_table::LinkTable;
use crate::protocol::{InterfaceId, Link, Time};
use crate::wire::diagnostic::{Diagnostic, Token, Topic};
use crate::wire::rfc5444::{Packet, packet_header};

const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1));

/// `bytes` as accounts, one after the other.
pub fn accounts(bytes: &[u8]) {
    let mut decoder = minicbor::Decoder::new(bytes);
    let next = || {
        let start = decoder.position();
        decoder.skip().ok()?;
        Account::decode_plain(&bytes[start..decoder.position()])
    };
    let accounts = BTreeMap::from_iter((0..).zip(std::iter::from_fn(next)));
    for account in accounts.values().filter(|account| !account.is_cut) {
        let again = Account::decode_plain(&account.clone().encode_to_fit());
        assert!(again.is_some_and(|again| again.is_cut || again == *account));
    }
    present(0, &accounts);
}

/// `bytes` as a control packet, to a node that has just asked a question.
pub fn messages(bytes: &[u8]) {
    let Ok(packet) = Packet::read(bytes) else {
        return;
    };
    let (mut node, mut now) = (Diagnostics::new([0; 32]), Time(1));
    let (survey, own) = (
        node.ask(now, Topic::Map).expect("it is the first"),
        node.token(),
    );
    let from = Link {
        interface: InterfaceId(0),
        address: [10, 0, 0, 2].into(),
    };
    for mut message in read(&packet) {
        let written = [packet_header(&[]), message.write(from.address)].concat();
        assert_eq!(
            read(&Packet::read(&written).expect("we write what we can read")),
            [message.clone()]
        );
        // No fuzzer would guess these numbers, so zero stands for them.
        if let Diagnostic::Piece(piece) = &mut message {
            piece.survey = if piece.survey == 0 {
                survey
            } else {
                piece.survey
            };
            piece.to ^= own;
        }
        node.handle_message(now, from, message);
        now = now + Duration::from_millis(10);
        run(&mut node, now);
    }
    while let Some(at) = node.next_deadline() {
        assert!(at < now + Duration::from_secs(10), "a survey does not end");
        run(&mut node, at.max(now));
    }
}

fn read(packet: &Packet<'_>) -> Vec<Diagnostic> {
    let envelopes = packet.envelopes().flatten();
    envelopes
        .filter_map(|one| Diagnostic::read(&one).ok()?)
        .collect()
}

fn run(node: &mut Diagnostics, now: Time) {
    node.handle_timer(now);
    while let Some(task) = node.surveys.poll_task() {
        match task {
            Task::Begin(..) => {}
            Task::Answer(survey, _) => {
                let addresses = vec![[10, 0, 0, 1].into()];
                node.answer(
                    now,
                    survey,
                    Account {
                        addresses,
                        ..Account::default()
                    },
                );
            }
            Task::Finish(_, _, accounts) => present(node.token(), &accounts),
        }
    }
}

fn present(own: Token, accounts: &BTreeMap<Token, Account>) {
    let topology = Topology::new(own, accounts);
    let (map, trace) = (Map::new(&topology), Trace::new(GROUP, &topology));
    assert!(
        map.nodes
            .iter()
            .all(|node| !node.label.contains(is_steering))
    );
    assert!(
        trace
            .paths
            .iter()
            .all(|path| path.arrives != path.stops_at.is_some())
    );
    let page = map_page::render(&map, Some(GROUP));
    assert!(!page.contains("<script") && !page.contains("=\"NaN"));
    let table = LinkTable::parse(map_table::render(&map).as_bytes());
    let has_rows = map.links.iter().any(|link| !link.is_refused());
    assert_eq!(table.is_ok(), has_rows, "{table:?}");
}
