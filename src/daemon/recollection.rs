//! Answers a trace of the past from the record.

use std::net::IpAddr;

use crate::diagnostics::account::{self, Account, Count, Health, Neighbor};
use crate::history::period::{FlowPart, Period};
use crate::history::{Cause, Record, Window, story};
use crate::protocol::{Flow, percent};

/// `account` has the neighbours of the present, through which the answer goes.
pub fn recall(
    record: &Record,
    window: Window,
    group: IpAddr,
    source: Option<IpAddr>,
    account: &mut Account,
) {
    account.keep_to_the_past();
    let Some(mut all) = story::sum(record.periods(window)) else {
        return;
    };
    account.recalled_s = all.to.saturating_sub(all.from).try_into().ok();
    account.is_cut |= all.is_cut;
    all.spells
        .retain(|spell| window.overlaps(spell.from, spell.to.saturating_add(1)));
    for spell in &all.spells {
        all.flows.entry(spell.flow).or_default();
    }
    let mut entry_of = |address| {
        let neighbors = &mut account.neighbors;
        let place = neighbors.iter().position(|one| one.address == address);
        let place = place.unwrap_or_else(|| {
            neighbors.push(Neighbor {
                address,
                token: None,
                signal_dbm: None,
                loss_percent: None,
                flags: 0,
                loss_to_percent: None,
            });
            neighbors.len() - 1
        });
        neighbors[place].flags |= Neighbor::WAS_THERE;
        neighbors[place].loss_percent =
            all.links.get(&address).and_then(|link| link.loss.percent());
        place as u16
    };
    let blamed = all.spells.iter().filter_map(|spell| spell.blame.neighbor);
    for address in all.links.keys().copied().chain(blamed) {
        entry_of(address);
    }
    let is_asked_for =
        |flow: &Flow| flow.group == group && source.is_none_or(|one| one == flow.source);
    let count = |total| Count { total, recent: 0 };
    let flows = all.flows.iter().filter(|(flow, _)| is_asked_for(flow));
    account.flows = Vec::from_iter(flows.map(|(&flow, part)| account::Flow {
        source: flow.source,
        starts_here: part.enters_here,
        received: count(part.counts.received),
        sent: count(part.counts.forwarded),
        copies: Vec::from_iter(
            (part.senders.iter()).map(|(&one, &copies)| (entry_of(one), count(copies))),
        ),
        age_ms: Some(0),
        ttl: None,
        repairs: Some((
            part.counts.repaired,
            part.counts.lost.saturating_sub(part.counts.repaired),
        )),
        health: Some(health(flow, part, &all)),
    }));
    account.flows.sort_by_key(|flow| !flow.starts_here);
}

fn health(flow: Flow, FlowPart { counts, .. }: &FlowPart, all: &Period) -> Health {
    let spells = all.spells.iter().filter(|spell| spell.flow == flow);
    let worst = spells.max_by(|a, b| a.harm().total_cmp(&b.harm()));
    let overload = (all.overloaded_s > 0).then_some(Cause::Overload);
    Health {
        missing: Health::parts(counts.missing_share()),
        dropped: Health::parts(counts.all_dropped() as f64 / counts.received.max(1) as f64),
        suffers: worst.map(|spell| percent(spell.share())),
        cause: worst.map(|spell| spell.blame.cause).or(overload),
    }
}
