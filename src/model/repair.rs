//! Keeps a flow's recent packets, notices those that come out of turn, and sends some again.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Frame, Outside, Packet, Passage, Task};
use crate::protocol::data_path::{
    LONGEST_GAP, LONGEST_REPAIR, OLDEST_RELAYED, START_STEP, TIMED_GAPS,
};
use crate::protocol::{Link, Place, Resend, Span, Surprise, Time};

pub struct Kept {
    packet: Packet,
    at: Time,
    /// This is earlier for a packet that has filled a gap.
    sent_after: Time,
}

struct Gap {
    span: Span,
    /// When the packets on either side of it came.
    before: Time,
    after: Time,
}

/// How far a flow has come.
#[derive(Default)]
pub struct Progress {
    pub next: Option<Place>,
    advanced_at: Time,
    /// The latest gaps, newest first.
    gaps: VecDeque<Gap>,
    /// The newest gap's far side has been followed on from, so it was no stray packet.
    is_confirmed: bool,
}

impl Progress {
    /// Gives what the router is to hear of a new packet, and the time after which it was sent.
    pub fn follow(
        &mut self,
        packet: Span,
        from: Link,
        now: Time,
        limit: Duration,
    ) -> (Option<Surprise>, Time) {
        let expected = self.next;
        let start = Place::of(packet.from.number() / START_STEP * START_STEP);
        let lead = packet.from.since(expected.unwrap_or(start));
        if (1..=LONGEST_GAP * Place::DATAGRAM).contains(&lead) {
            let (from, to) = (packet.from.plus(-lead), packet.from);
            let before = expected.map_or(now, |_| self.advanced_at);
            self.gaps.truncate(TIMED_GAPS - 1);
            self.gaps.push_front(Gap {
                span: Span { from, to },
                before,
                after: now,
            });
        }
        let holds = |gap: &Gap| {
            lead < 0 && gap.span.overlaps(packet) && now - gap.after < limit + LONGEST_REPAIR
        };
        let (mut is_late, mut sent_after) = (false, now);
        if let Some(nth) = self.gaps.iter().position(holds) {
            let (gap, is_sure) = (&self.gaps[nth], nth > 0 || self.is_confirmed);
            let is_overdue = now - gap.after > limit;
            is_late = is_sure && is_overdue;
            sent_after = if is_sure || !is_overdue {
                gap.before
            } else {
                now
            };
        } else {
            (self.next, self.advanced_at, self.is_confirmed) = (Some(packet.to), now, lead == 0);
        }
        let surprise = Surprise {
            packet,
            expected,
            from: Some(from),
            is_late,
            is_relayed: !is_late && now - sent_after < OLDEST_RELAYED,
        };
        (
            Some(surprise).filter(|_| expected != Some(packet.from)),
            sent_after,
        )
    }
}

impl<O: Outside> Passage<'_, O> {
    /// `packet` is as it would leave this node.
    pub fn keep(&mut self, packet: Packet) {
        if self.state.policy.repair.is_some() {
            let (at, sent_after) = (self.outside.now(), self.sent_after);
            self.forget_kept();
            self.state.kept.push_back(Kept {
                packet,
                at,
                sent_after,
            });
        }
    }

    fn forget_kept(&mut self) {
        let oldest = self.outside.now().before(LONGEST_REPAIR);
        while (self.state.kept.pop_front_if(|kept| kept.at < oldest)).is_some() {}
    }

    /// For a packet that does not enter the mesh after all. Other nodes would ask for it if its number
    /// were not used again.
    pub fn take_back_number(&mut self, packet: Packet) {
        if !packet.is_later_fragment() && self.state.policy.repair.is_some() {
            self.state.datagrams = packet.number;
        }
    }

    /// Gives how many packets go, and their lengths in all.
    pub fn resend(&mut self, wish: &Resend) -> (u64, u64) {
        self.forget_kept();
        let is_asked = |one: &Packet| wish.spans.iter().any(|span| span.overlaps(one.span()));
        let recent = self
            .state
            .kept
            .iter()
            .filter(|kept| kept.sent_after >= wish.since);
        let mut packets = Vec::from_iter(recent.map(|kept| kept.packet).filter(is_asked));
        let start = wish
            .spans
            .first()
            .map_or(Place::default(), |span| span.from);
        packets.sort_by_key(|packet| packet.span().from.since(start));
        packets.truncate(wish.most_packets);
        let (now, to) = (
            self.outside.now(),
            Some(wish.to).filter(|_| wish.is_unicast),
        );
        for &packet in &packets {
            self.outside.schedule(now, Task::Send(Frame { packet, to }));
        }
        let bytes = packets.iter().map(|packet| u64::from(packet.length));
        (packets.len() as u64, bytes.sum())
    }
}
