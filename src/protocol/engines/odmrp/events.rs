//! One route together with its mechanisms: what it does on a timer, on a change of link or of
//! settings, and after every event.

use super::context::{Context, Timer};
use super::register::Register;
use super::strategies::RouteStrategies;
use super::strategy::{Observer, QueryFilter, Step};
use crate::protocol::node::engine::LinkChange;
use crate::protocol::{InterfaceSet, Link};
use crate::wire::RouteRequest;

/// Its methods are the steps of the protocol that consult mechanisms.
pub struct Odmrp<'a> {
    pub cx: Context<'a>,
    pub register: &'static Register,
    pub filters: &'a [Box<dyn QueryFilter>],
    pub strategies: &'a mut RouteStrategies,
}

impl<'a> Odmrp<'a> {
    pub(super) fn tell_all(&mut self, mut tell: impl FnMut(&mut dyn Observer, &mut Context<'a>)) {
        for observer in self.strategies.observers_mut() {
            tell(observer, &mut self.cx);
        }
    }

    fn take_step(&mut self, step: Step) {
        match step {
            Step::ProbeUpstream => self.probe_upstream(),
            Step::RepeatRequest => self.repeat_request(),
            Step::OfferRoute => self.offer_route(),
        }
    }

    pub(super) fn on_timer(&mut self, timer: Timer) {
        match timer {
            Timer::Expire => self.cx.expire_downstream(),
            Timer::Refresh => self.originate(),
            Timer::FirstPackets => self.release_first_packets(),
            Timer::Relay => self.relay_query(),
            Timer::Reply => self.send_reply(),
            Timer::Ack => self.on_ack_timeout(),
            Timer::Mechanism => self.wake_mechanism(),
        }
    }

    /// Wakes only the first that is due. The timer is set again for the next.
    fn wake_mechanism(&mut self) {
        let due = self.cx.route.mechanism_deadline.take();
        let first = (self.strategies.observers_mut()).find(|one| one.next_deadline() == due);
        if let Some(step) = first.and_then(|one| one.on_timer(&mut self.cx)) {
            self.take_step(step);
        }
    }

    pub(super) fn on_link(&mut self, link: Link, change: LinkChange) {
        if change == LinkChange::Lost {
            self.lose_downstream(link);
            self.lose_candidate(link);
        }
        let mut steps = Vec::new();
        self.tell_all(|one, cx| steps.extend(one.on_link(cx, link, change)));
        for step in steps {
            self.take_step(step);
        }
    }

    pub(super) fn on_request(&mut self, from: Link, request: &RouteRequest) {
        for duty in &mut self.strategies.duties {
            duty.on_request(&mut self.cx, from, request);
        }
    }

    /// Mechanisms keep what they know, unless the settings now choose others.
    pub(super) fn on_settings(&mut self, has_other_mechanisms: bool) {
        if has_other_mechanisms {
            self.tell_all(|one, cx| one.withdraw(cx.node));
            let is_source = self.cx.route.is_source();
            *self.strategies =
                RouteStrategies::new(self.register, &self.cx.node.settings, is_source);
        }
        let policy = self.cx.node.settings.policy(self.cx.route.flow.group);
        if policy.is_routed() {
            self.retime_after_reload();
            self.cx.send_group_rule();
        } else {
            self.cx.route.expires = self.cx.node.now;
        }
    }

    /// Follows every event. False if the route has timed out, and is to be forgotten.
    pub(super) fn settle(&mut self) -> bool {
        if self.cx.route.expires <= self.cx.node.now {
            self.tell_all(|one, cx| one.withdraw(cx.node));
            self.cx.set_flag(InterfaceSet::NONE);
            return false;
        }
        self.tell_all(|one, cx| one.settle(cx));
        self.update_forwarding();
        self.cx.schedule_expiry();
        let deadline = self.strategies.next_deadline();
        if deadline != std::mem::replace(&mut self.cx.route.mechanism_deadline, deadline) {
            match deadline {
                Some(at) => self.cx.set(Timer::Mechanism, at),
                None => self.cx.cancel(Timer::Mechanism),
            }
        }
        true
    }
}
