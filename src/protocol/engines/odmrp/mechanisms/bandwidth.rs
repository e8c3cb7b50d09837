//! Admits a flow only along nodes that have the bandwidth for it (QoS-ODMRP).

use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Admission, Duty, Observer};
use crate::protocol::engines::odmrp::{Context, Route};
use crate::protocol::node::{Node, kilobits};
use crate::protocol::{AdmissionRule, BitRate, Link, Notice, Refusal, RouteView};
use crate::wire::JoinQuery;

pub const BANDWIDTH: Mechanism<dyn Admission> = Mechanism {
    // A node that admits everything still tells its neighbours what it uses.
    duty: |settings| (!(BANDWIDTH.is_on)(settings)).then(|| Box::<Reservation>::default() as _),
    ..Mechanism::when(
        |settings| settings.admission == AdmissionRule::Bandwidth,
        |_| Box::<Bandwidth>::default(),
    )
};

/// What the upstream's copy of the query asks for.
fn asked_of_relay(route: &Route) -> BitRate {
    let asked = route.chosen().and_then(|upstream| upstream.query.bandwidth);
    BitRate::kbps(asked.unwrap_or(0).into())
}

/// What the current round asks for.
fn need(cx: &Context<'_>) -> BitRate {
    let settings = &cx.node.settings;
    if cx.route().is_source() {
        let own = settings.policy(cx.route().flow.group).bandwidth;
        BitRate::kbps(kilobits(own.unwrap_or(settings.qos.bandwidth)).into())
    } else {
        asked_of_relay(cx.route())
    }
}

/// The flow's part of `Node::bandwidth_in_use`.
#[derive(Default)]
struct Reservation(BitRate);

impl Reservation {
    fn update(&mut self, cx: &mut Context<'_>, need: BitRate) {
        if cx.route().downstream.is_empty() {
            self.withdraw(cx.node);
        } else {
            self.set(cx.node, need.max(self.0));
        }
    }

    fn set(&mut self, node: &mut Node, rate: BitRate) {
        node.bandwidth_in_use = BitRate(node.bandwidth_in_use.0 - self.0.0 + rate.0);
        self.0 = rate;
    }
}

impl Observer for Reservation {
    fn settle(&mut self, cx: &mut Context<'_>) {
        self.update(cx, asked_of_relay(cx.route()));
    }

    fn withdraw(&mut self, node: &mut Node) {
        self.set(node, BitRate(0));
    }
}

impl Duty for Reservation {}

#[derive(Default)]
struct Bandwidth {
    reservation: Reservation,
    /// At the source: why no reply has come.
    refusal: Option<Refusal>,
}

impl Bandwidth {
    /// A node shares the channel with its neighbours, so it needs room for each `senders` of the flow
    /// that it hears. A flow that already runs here is counted in what is in use.
    fn has_room(&self, cx: &Context<'_>, need: BitRate, senders: u8) -> bool {
        if self.reservation.0 >= need || cx.is_member() && cx.route().asked.is_some() {
            return true;
        }
        let node = &*cx.node;
        let usable = node.channel_capacity().as_f64() * node.settings.qos.usable_share;
        let (own, need) = (node.bandwidth_in_use.as_f64(), need.as_f64());
        let heard = node.neighbors.bandwidth_in_use().as_f64();
        // What a relay sends it also hears, before any Hello says so. That parts flows that start together.
        let may_relay = cx.route().is_source() || 2.0 * (own + need) <= usable;
        may_relay && own + heard + need * f64::from(senders) <= usable
    }
}

impl Observer for Bandwidth {
    fn settle(&mut self, cx: &mut Context<'_>) {
        self.reservation.update(cx, need(cx));
        if self.admits_packets(cx) {
            self.refusal = None;
        }
        let is_released = (cx.route().source.as_ref()).is_some_and(|source| source.released);
        if let Some(refusal) = self.refusal.filter(|_| is_released) {
            cx.node.notice(Notice::Refused(cx.route().flow, refusal));
        }
    }

    fn withdraw(&mut self, node: &mut Node) {
        self.reservation.withdraw(node);
    }

    fn describe(&self, _route: &Route, view: &mut RouteView) {
        view.refused = self.refusal;
    }
}

impl Admission for Bandwidth {
    fn open_query(&self, cx: &Context<'_>, query: &mut JoinQuery) {
        query.bandwidth = Some(kilobits(need(cx)));
    }

    fn admits_source(&mut self, cx: &Context<'_>) -> bool {
        let has_room = self.has_room(cx, need(cx), 1);
        if !has_room {
            self.on_refused(cx);
        }
        has_room
    }

    /// A node without room passes on neither query nor reply, and tells the source why.
    fn admits_query(&mut self, cx: &mut Context<'_>, from: Link, query: &JoinQuery) -> bool {
        let need = BitRate::kbps(query.bandwidth.unwrap_or(0).into());
        // The upstream sends, and so would this node.
        let has_room = self.has_room(cx, need, 2);
        if !has_room {
            cx.refuse(from);
        }
        has_room
    }

    /// Another flow may have taken the room since the query passed.
    fn admits_downstream(&self, cx: &Context<'_>) -> bool {
        self.has_room(cx, need(cx), 1)
    }

    /// A source sends only once a reply has come back.
    fn admits_packets(&self, cx: &Context<'_>) -> bool {
        !cx.route().downstream.is_empty()
    }

    fn on_refused(&mut self, cx: &Context<'_>) {
        if !self.admits_packets(cx) {
            self.refusal = Some(Refusal::Bandwidth { needed: need(cx) });
        }
    }
}
