//! Sets the refresh interval by how many packets the receivers say they got (Mohseni, Hassan and
//! Shams Shafigh's FB-ODMRP).

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::protocol::engines::odmrp::Context;
use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Duty, Join, Observer, Refresh, Step};
use crate::protocol::{FeedbackSettings, RefreshRule, Time};
use crate::wire::{JoinQuery, JoinReply};

pub const FEEDBACK: Mechanism<dyn Refresh> = Mechanism {
    duty: |_| Some(Box::<RelayCounts>::default()),
    ..Mechanism::when(
        |settings| settings.refresh == RefreshRule::Feedback,
        |settings| Box::new(Feedback::new(&settings.feedback)),
    )
};

/// What the source does with its interval.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Action {
    Increase,
    Decrease,
    Reset,
}

/// The probability of each action. In millionths, so that a tie is exact.
#[derive(Debug, PartialEq, Eq)]
struct Automaton {
    increase: u32,
    decrease: u32,
    reset: u32,
}

impl Automaton {
    fn new(settings: &FeedbackSettings) -> Self {
        let [increase, decrease, reset] = settings.probabilities.map(millionths);
        Self {
            increase,
            decrease,
            reset,
        }
    }

    /// Learns from one round, and gives the likeliest action. A tie resets.
    fn learn(&mut self, is_good: bool, step: f64) -> Action {
        let (gaining, losing) = if is_good {
            (&mut self.increase, &mut self.decrease)
        } else {
            (&mut self.decrease, &mut self.increase)
        };
        let moved = millionths(step).min(*losing);
        *losing -= moved;
        *gaining += moved;
        if self.increase > self.decrease.max(self.reset) {
            Action::Increase
        } else if self.decrease > self.increase.max(self.reset) {
            Action::Decrease
        } else {
            Action::Reset
        }
    }
}

fn millionths(probability: f64) -> u32 {
    (probability * 1e6).round() as u32
}

/// The packets that each receiver below this node got in the last round.
#[derive(Default)]
struct Counts(BTreeMap<IpAddr, u32>);

impl Counts {
    /// Whether there is a new receiver. Past the limit, those known are a sample.
    fn merge(&mut self, cx: &Context<'_>, reply: &JoinReply) -> bool {
        let known = self.0.len();
        if reply.session == cx.route().session && !cx.is_unproven() {
            for &(receiver, count) in &reply.receivers {
                if self.0.len() < JoinReply::MAX_RECEIVERS {
                    self.0.insert(receiver, count);
                }
            }
        }
        self.0.len() > known
    }

    /// A receiver that missed a query counts two rounds as one, so none counts for more than `sent`.
    fn mean(&self, sent: f64) -> f64 {
        let counts = self.0.values().map(|&count| f64::from(count).min(sent));
        counts.sum::<f64>() / self.0.len().max(1) as f64
    }
}

struct Feedback {
    automaton: Automaton,
    counts: Counts,
    /// When this round's counts are weighed.
    weigh_at: Option<Time>,
}

impl Feedback {
    fn new(settings: &FeedbackSettings) -> Self {
        Self {
            automaton: Automaton::new(settings),
            counts: Counts::default(),
            weigh_at: None,
        }
    }
}

impl Observer for Feedback {
    fn on_round(&mut self, cx: &mut Context<'_>) {
        self.counts = Counts::default();
        // Until the first packets have gone, there is no delivery to judge.
        if (cx.route().source.as_ref()).is_some_and(|source| source.released) {
            self.weigh_at = Some(cx.node.now + cx.node.settings.feedback.gather_time);
        }
    }

    fn on_join(&mut self, cx: &mut Context<'_>, join: &Join<'_>) -> bool {
        self.counts.merge(cx, join.reply);
        false
    }

    fn next_deadline(&self) -> Option<Time> {
        self.weigh_at
    }

    fn on_timer(&mut self, cx: &mut Context<'_>) -> Option<Step> {
        self.weigh_at = None;
        let (settings, table) = (&cx.node.settings, &cx.node.settings.feedback);
        let current = cx.route().source.as_ref()?.interval;
        let sent = cx.route().traffic.in_last_round as f64;
        let is_good = table.alpha * sent - self.counts.mean(sent) <= 0.0;
        let interval = match self.automaton.learn(is_good, table.probability_step) {
            Action::Increase => current + table.interval_step,
            Action::Decrease => current.saturating_sub(table.interval_step),
            Action::Reset => settings.refresh_interval,
        };
        cx.set_interval(
            interval
                .min(table.max_interval)
                .max(settings.min_refresh_interval),
        );
        None
    }
}

impl Refresh for Feedback {
    fn open_query(&self, query: &mut JoinQuery) {
        query.wants_counts = true;
    }
}

/// Members put their counts in their replies, and forwarders pass them up.
#[derive(Default)]
struct RelayCounts(Counts);

impl Observer for RelayCounts {
    fn on_round(&mut self, _cx: &mut Context<'_>) {
        self.0 = Counts::default();
    }

    fn on_join(&mut self, cx: &mut Context<'_>, join: &Join<'_>) -> bool {
        !cx.route().is_source() && self.0.merge(cx, join.reply)
    }
}

impl Duty for RelayCounts {
    fn annotate_reply(&self, cx: &Context<'_>, reply: &mut JoinReply) {
        let route = cx.route();
        if route.chosen().is_some_and(|one| one.query.wants_counts) {
            let count = u32::try_from(route.traffic.in_last_round).unwrap_or(u32::MAX);
            let own = cx.node.identity().filter(|_| cx.is_member());
            let others = self.0.0.iter().map(|(receiver, count)| (*receiver, *count));
            let all = own.map(|us| (us, count)).into_iter().chain(others);
            reply.receivers = all.take(JoinReply::MAX_RECEIVERS).collect();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_likeliest_action_is_taken_and_a_tie_resets() {
        let mut automaton = Automaton::new(&FeedbackSettings::default());
        let actions = [true, false, false].map(|is_good| automaton.learn(is_good, 0.05));
        assert_eq!(actions, [Action::Increase, Action::Reset, Action::Decrease]);
        for _ in 0..100 {
            automaton.learn(true, 0.05);
        }
        assert_eq!(
            automaton,
            Automaton {
                increase: 800_000,
                decrease: 0,
                reset: 200_000
            }
        );
    }
}
