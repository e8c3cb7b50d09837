//! Tells a second sender with one address, or a second gateway on a LAN, from a passing handover.

use std::time::Duration;

use super::DataPath;
use super::abi::{self, FlowState};
use crate::host::Mac;
use crate::protocol::{Flow, Time};

/// Signs that go on for this long are not those of a host that has moved, or of an election.
const LASTING: Duration = Duration::from_millis(1500);
/// Signs that are further apart than this are of separate events.
const LONGEST_GAP: Duration = Duration::from_secs(3);

/// The first and the last of a run of times at which a counter was seen to have risen.
#[derive(Default, Clone, Copy)]
struct Streak(Option<(Time, Time)>);

impl Streak {
    fn extend(&mut self, now: Time) {
        self.0 = Some((self.live(now).map_or(now, |(first, _)| first), now));
    }

    fn live(self, now: Time) -> Option<(Time, Time)> {
        self.0.filter(|&(_, last)| now - last <= LONGEST_GAP)
    }

    fn is_lasting(self, now: Time) -> bool {
        self.live(now)
            .is_some_and(|(first, last)| last - first >= LASTING)
    }
}

/// Notices that more packets come than their stamps count, as when two nodes stamp them.
#[derive(Default)]
struct Tally {
    round_began: Time,
    /// The furthest count that a sample has shown.
    furthest: u32,
    /// What that was when the samples last stopped reaching it.
    abandoned: Option<u32>,
    /// In this round: how far that has moved, and how many packets have come.
    advance: i64,
    packets: i64,
    /// Counts that no packet has come for. They may yet, over a slow path.
    missing: i64,
}

impl Tally {
    const ROUND: Duration = Duration::from_secs(1);
    /// Missing packets are expected for so many rounds.
    const PATIENT_ROUNDS: i64 = 2;
    /// Samples may be this many packets out of order, and one in so many more.
    const DISORDER: i64 = 4;

    /// Returns whether a round has just ended with too many packets.
    fn update(&mut self, now: Time, number: u32, packets: u32, bits: u32) -> bool {
        let unused = u32::BITS - bits;
        let lead = |other: u32| (number.wrapping_sub(other) << unused).cast_signed() >> unused;
        let (step, eighth) = (lead(self.furthest), 1 << bits >> 3);
        // A count that may have gone half way round says nothing.
        if now - self.round_began > LONGEST_GAP || packets > eighth {
            *self = Self {
                round_began: now,
                furthest: number,
                ..Self::default()
            };
            return false;
        }
        // Where two senders keep in step, samples may show the one that is ahead only now and then. A
        // leap back to its count skips no packets.
        let is_leap = step > packets.cast_signed();
        let is_resumed = |old: &mut u32| is_leap && lead(*old).cast_unsigned() < eighth;
        if self.abandoned.take_if(is_resumed).is_some() {
            self.furthest = number;
        } else if step > 0 {
            (self.furthest, self.advance) = (number, self.advance + i64::from(step));
        }
        self.packets += i64::from(packets);
        now - self.round_began >= Self::ROUND && self.end_round(now, number)
    }

    fn end_round(&mut self, now: Time, number: u32) -> bool {
        let (advance, packets) = (
            std::mem::take(&mut self.advance),
            std::mem::take(&mut self.packets),
        );
        self.round_began = now;
        if advance == 0 {
            // Another daemon has taken the flow over, and counts from elsewhere.
            self.abandoned = Some(self.furthest);
            (self.furthest, self.missing) = (number, 0);
            return false;
        }
        self.missing = (self.missing + advance - packets).min(Self::PATIENT_ROUNDS * packets);
        let is_too_many = self.missing < -(Self::DISORDER + packets / Self::DISORDER);
        self.missing = if is_too_many { 0 } else { self.missing };
        is_too_many
    }
}

/// The signs that one flow has shown.
#[derive(Default)]
pub struct Rivals {
    tally: Tally,
    sender: Streak,
    gateway: Streak,
}

impl Rivals {
    /// `has_own_source` is whether the flow's source is an address of this node. An echo is its own if a LAN
    /// has handed back the frame of this node's bridge.
    pub fn update(
        &mut self,
        now: Time,
        flow: Flow,
        old: &FlowState,
        new: &FlowState,
        has_own_source: bool,
        is_own_echo: bool,
    ) {
        // What this node sends on a LAN that another serves does come back from the mesh.
        let is_of_twin = has_own_source && new.origin == abi::FROM_MESH && new.aside == 0;
        let bits = if flow.group.is_ipv4() {
            abi::COUNTER_BITS_V4
        } else {
            abi::COUNTER_BITS_V6
        };
        let numbered = new.numbered.wrapping_sub(old.numbered);
        let is_too_many = numbered > 0 && self.tally.update(now, new.last_number, numbered, bits);
        if is_too_many || new.contested > old.contested || is_of_twin && new.packets > old.packets {
            self.sender.extend(now);
        }
        if new.echoes > old.echoes && !is_own_echo {
            self.gateway.extend(now);
        }
    }
}

impl DataPath {
    /// The flows whose source address is used by two senders.
    pub fn clashing_flows(&self, now: Time) -> impl Iterator<Item = Flow> {
        let clashing = self.flows.iter().filter(move |(_, tracked)| {
            tracked.rivals.sender.is_lasting(now) && !tracked.rivals.gateway.is_lasting(now)
        });
        clashing.map(|(&flow, _)| flow)
    }

    pub fn is_doubled(&self, now: Time, flow: Flow) -> bool {
        (self.flows.get(&flow)).is_some_and(|tracked| tracked.rivals.gateway.live(now).is_some())
    }

    /// The flows that a second gateway carries to or from a LAN, with its hardware address if known.
    pub fn doubled_flows(&self, now: Time) -> impl Iterator<Item = (Flow, Option<Mac>)> {
        self.flows.iter().filter_map(move |(&flow, tracked)| {
            let mac = Some(abi::narrow(tracked.state?.echo_mac)).filter(|mac| *mac != [0; 6]);
            tracked
                .rivals
                .gateway
                .is_lasting(now)
                .then_some((flow, mac))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds a tally a count and the new packets every `period` ms. Gives each time, and whether it saw a sign.
    fn signs(
        period: u64,
        sample: impl Fn(u32) -> (u32, u32),
    ) -> impl Iterator<Item = (Time, bool)> {
        let mut tally = Tally::default();
        (0..).map(move |tick| {
            let now = Time(0) + Duration::from_millis(period * u64::from(1000 + tick));
            let (number, packets) = sample(tick);
            (now, tally.update(now, number % 4096, packets, 12))
        })
    }

    /// How many rounds have too many packets, if each sample has 5 and shows the count that `number` gives.
    fn alarms(number: impl Fn(u32) -> u32) -> usize {
        let samples = signs(50, |tick| (number(tick), 5)).take(2000);
        samples.filter(|&(_, is_sign)| is_sign).count()
    }

    #[test]
    fn two_counts_in_turn_are_noticed_but_not_loss_lateness_or_a_restart() {
        assert!(alarms(|sample| sample * 5 / 2 + sample % 2 * 1000) > 90);
        assert_eq!(alarms(|sample| sample * 7), 0);
        assert_eq!(
            alarms(|sample| 1000 + sample * 5 - u32::from(sample % 3 == 1) * 150),
            0
        );
        assert!(alarms(|sample| sample % 1010 * 5) <= 1);
    }

    /// Gives whether the signs ever last. Ten times a second, `sample` gives a count and the new packets.
    fn is_clash(sample: impl Fn(u32) -> (u32, u32)) -> bool {
        let mut streak = Streak::default();
        signs(100, sample).take(200).any(|(now, is_sign)| {
            if is_sign {
                streak.extend(now);
            }
            streak.is_lasting(now)
        })
    }

    #[test]
    fn two_counters_are_noticed_however_seldom_a_sample_shows_the_one_ahead() {
        for period in 1..60 {
            let ahead = |tick| if tick % period == 0 { 1000 } else { 0 };
            assert!(is_clash(|tick| (3500 + tick + ahead(tick), 2)), "{period}");
        }
    }

    #[test]
    fn a_new_counter_that_takes_over_is_no_clash() {
        for offset in (0..4096).step_by(7) {
            let count = |tick| tick + if tick < 55 { 0 } else { offset };
            assert!(!is_clash(|tick| (count(tick), 1)), "{offset}");
        }
    }
}
