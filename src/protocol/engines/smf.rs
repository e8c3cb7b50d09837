//! Simplified Multicast Forwarding with E-CDS relays (RFC 6621): every packet of every group is
//! relayed by the same few nodes, which Hellos elect.

use crate::protocol::link::Heard;
use crate::protocol::link::ecds::{self, End, Rank};
use crate::protocol::node::Node;
use crate::protocol::node::engine::{Engine, HelloExtras, LinkChange};
use crate::protocol::{Forwarding, Gate, InterfaceSet, Link, Snapshot};
use crate::wire::{Hello, Message, Standing};

#[derive(Default)]
pub struct Smf {
    is_relay: bool,
    /// A Hello has come, or a neighbour has gone, since the election.
    is_stale: bool,
}

/// The neighbours with two-way links, in order of address, each ranked by its degree.
fn two_way(node: &Node) -> Vec<(Rank, &Heard)> {
    let neighbors = node.neighbors.iter().filter(|(_, one)| one.is_symmetric());
    let mut ranked: Vec<(Rank, &Heard)> = neighbors
        .filter_map(|(link, neighbor)| {
            Some((
                (neighbor.standing()?.priority, link.address.into()),
                neighbor.hello.as_ref()?,
            ))
        })
        .collect();
    ranked.sort_unstable_by_key(|((_, name), _)| *name);
    ranked
}

fn is_elected(node: &Node) -> Option<bool> {
    let neighbors = &two_way(node);
    let own = (
        Standing::priority_of(neighbors.len()),
        node.address()?.into(),
    );
    let links = neighbors.iter().enumerate().flat_map(|(from, (_, hello))| {
        let others = hello.two_way().filter(|(to, _)| !node.has_address(*to));
        others.filter_map(move |&(to, state)| {
            let end = match neighbors.binary_search_by_key(&to.into(), |((_, name), _)| *name) {
                Ok(place) => End::Neighbor(place),
                Err(_) => End::TwoHops((state.standing?.priority, to.into())),
            };
            Some((from, end))
        })
    });
    let ranks: Vec<Rank> = neighbors.iter().map(|(rank, _)| *rank).collect();
    Some(ecds::is_relay(own, &ranks, links))
}

impl Smf {
    fn elect(&mut self, node: &mut Node) {
        self.is_stale = false;
        self.is_relay = is_elected(node).unwrap_or(false);
        let outputs = if self.is_relay {
            InterfaceSet::ALL
        } else {
            InterfaceSet::NONE
        };
        let rule = Forwarding::broadcast(Gate::Open, outputs, node.settings.data_jitter);
        node.forward_others(Some(rule));
    }
}

impl Engine for Smf {
    fn on_message(&mut self, node: &mut Node, from: Link, _message: Message) {
        node.heard_other_protocol(from);
    }

    fn on_hello(&mut self, _node: &mut Node, _from: Link, _hello: &Hello) {
        self.is_stale = true;
    }

    fn on_link(&mut self, _node: &mut Node, _link: Link, change: LinkChange) {
        self.is_stale |= change == LinkChange::Lost;
    }

    fn on_settings(&mut self, _node: &mut Node) {
        self.is_stale = true;
    }

    fn settle(&mut self, node: &mut Node) {
        if self.is_stale || !node.forwards_others() {
            self.elect(node);
        }
    }

    fn describe(&self, _node: &Node, snapshot: &mut Snapshot) {
        snapshot.is_relay |= self.is_relay;
    }

    fn prepare_hello(&mut self, node: &mut Node) -> HelloExtras {
        let standing = Standing {
            is_relay: self.is_relay,
            priority: Standing::priority_of(two_way(node).len()),
        };
        HelloExtras {
            standing: Some(standing),
            ..HelloExtras::default()
        }
    }
}
