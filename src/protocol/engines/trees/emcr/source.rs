//! The node where a flow enters the mesh: states its constraints, and lets its first packets go.

use std::time::Duration;

use rand::RngExt;

use super::{Emcr, lifetime, refusal};
use crate::protocol::engines::trees::context::{Context, Timer};
use crate::protocol::node::{kilobits, percent};
use crate::protocol::{Gate, Notice, Refusal, Time};
use crate::wire::Sequence;
use crate::wire::tree::{Constraint, Micros, Needs, SourceRequest};

/// Requests that go unanswered before the first packets are given up.
const FIRST_REQUESTS: u8 = 3;

#[derive(Default)]
pub struct Source {
    last_request: Option<Time>,
    unanswered: u8,
    /// The first packets have been let go.
    released: bool,
    pub refused: Option<Refusal>,
    /// The refusal answered the latest request.
    is_confirmed: bool,
}

impl Context<'_, Emcr> {
    fn own_needs(&self) -> Needs {
        let policy = self.node.settings.policy(self.tree.id.group);
        Needs {
            bandwidth: policy.bandwidth.map(kilobits),
            power: policy.min_power.map(percent),
            delay: policy.max_delay.map(Micros::from),
            time_limit: Some(self.node.settings.emcr.time_limit.into()),
        }
    }

    pub(super) fn become_source(&mut self) {
        let settings = &self.node.settings;
        let first_wait = settings.first_packet_wait;
        let span = (settings.source_timeout).max(first_wait * (u32::from(FIRST_REQUESTS) + 1));
        self.tree.expires = self.node.now + span;
        if self.tree.is_root {
            return;
        }
        let root = self.node.identity().unwrap_or(self.flow().source);
        let sequence = Sequence(self.node.rng.random());
        self.become_root(root, sequence, self.own_needs());
        self.tree.own.round = None;
        self.tree.own.source = Some(Source::default());
        self.set_soon(Timer::Flood, Duration::ZERO);
        self.set_soon(Timer::FirstPackets, first_wait);
    }

    /// Takes the next sequence number, which refreshes the tree, and floods a request if one is due.
    pub(super) fn advance(&mut self) {
        let (now, settings) = (self.node.now, &self.node.settings.emcr);
        let (interval, between_requests) =
            (settings.tree_refresh_interval, settings.request_interval);
        let (Some(source), Some(position)) = (&self.tree.own.source, &mut self.tree.position)
        else {
            return;
        };
        position.sequence = position.sequence.next();
        let mut due = source.last_request.map_or(now, |at| at + between_requests);
        if due <= now {
            self.send_request();
            due = now + between_requests;
        }
        self.cancel(Timer::Flood);
        self.set_soon(Timer::Flood, interval.min(due - now));
    }

    fn request_now(&mut self) {
        if let Some(source) = &mut self.tree.own.source {
            source.last_request = None;
            self.advance();
        }
    }

    fn send_request(&mut self) {
        let Some(position) = self.position() else {
            return;
        };
        let needs = position.needs;
        let is_too_slow = needs.delay.is_some_and(|most| position.delay > most);
        let lacks = self
            .lacks(needs)
            .or(is_too_slow.then_some(Constraint::Delay));
        let Some(source) = &mut self.tree.own.source else {
            return;
        };
        source.last_request = Some(self.node.now);
        source.unanswered =
            source.unanswered.saturating_add(1) * u8::from(self.tree.downstream.is_empty());
        if !std::mem::take(&mut source.is_confirmed) {
            source.refused = None;
        }
        let request = SourceRequest {
            tree: self.tree.id,
            position,
            hop_limit: self.node.settings.hop_limit,
            lifetime: lifetime(&self.node.settings),
            elapsed: Micros(0),
            unanswered: source.unanswered,
            blocked: None,
        };
        match lacks {
            Some(constraint) => self.note_refusal(constraint),
            None => {
                self.node.stats.queries_originated += 1;
                self.node.broadcast(request);
            }
        }
    }

    pub(super) fn note_refusal(&mut self, constraint: Constraint) {
        let refusal = refusal(constraint, self.tree.needs());
        if let Some(source) = &mut self.tree.own.source {
            source.refused = Some(refusal);
            source.is_confirmed = true;
        }
    }

    pub(super) fn release_first_packets(&mut self) {
        let Some(source) = &mut self.tree.own.source else {
            return;
        };
        if self.tree.downstream.is_empty() && source.unanswered < FIRST_REQUESTS {
            self.request_now();
            self.set(Timer::FirstPackets, self.node.settings.first_packet_wait);
        } else {
            source.released = true;
        }
    }

    /// After the settings have changed. New constraints need a new request.
    pub(super) fn retime_source(&mut self) {
        let needs = self.own_needs();
        let Some(position) = self.tree.position.as_mut().filter(|_| self.tree.is_root) else {
            return;
        };
        if std::mem::replace(&mut position.needs, needs) == needs {
            self.set_soon(Timer::Flood, self.node.settings.emcr.tree_refresh_interval);
        } else {
            self.request_now();
        }
    }

    /// `None` on any other node. A flow that reaches some member is not refused.
    pub(super) fn source_gate(&mut self) -> Option<Gate> {
        let (flow, has_branch) = (self.flow(), !self.tree.downstream.is_empty());
        let source = self.tree.own.source.as_mut()?;
        source.refused.take_if(|_| has_branch);
        if !source.released {
            return Some(Gate::Hold);
        }
        if let Some(refusal) = source.refused {
            self.node.notice(Notice::Refused(flow, refusal));
        }
        Some(if has_branch { Gate::Open } else { Gate::Shut })
    }
}
