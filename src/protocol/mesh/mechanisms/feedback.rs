//! Sets the refresh interval by how many packets the receivers say they got (Mohseni, Hassan and
//! Shams Shafigh's FB-ODMRP).

use std::cmp::Ordering;

use crate::protocol::mesh::{Context, Timer};
use crate::protocol::{FeedbackSettings, Refresh};
use crate::wire::JoinReply;

/// The probabilities of increase, decrease and reset. In millionths, so that a tie is exact.
#[derive(Debug)]
pub struct Automaton([u32; 3]);

impl Automaton {
    pub fn new(settings: &FeedbackSettings) -> Self {
        Self(settings.probabilities.map(millionths))
    }

    /// Learns from one round, and gives the way that the interval is to go. `Equal` resets it.
    fn step(&mut self, is_good: bool, step: f64) -> Ordering {
        let (gaining, losing) = if is_good { (0, 1) } else { (1, 0) };
        let moved = millionths(step).min(self.0[losing]);
        self.0[losing] -= moved;
        self.0[gaining] += moved;
        let [increase, decrease, reset] = self.0;
        if increase.max(decrease) > reset {
            increase.cmp(&decrease)
        } else {
            Ordering::Equal
        }
    }
}

fn millionths(probability: f64) -> u32 {
    (probability * 1e6).round() as u32
}

impl Context<'_> {
    pub fn add_counts(&mut self, reply: &mut JoinReply) {
        if !self
            .route
            .chosen()
            .is_some_and(|upstream| upstream.query.wants_counts)
        {
            return;
        }
        let own = self.node.identity().filter(|_| self.is_member());
        let own = own.map(|us| {
            (
                us,
                u32::try_from(self.route.traffic.in_last_round).unwrap_or(u32::MAX),
            )
        });
        let others = self
            .route
            .round
            .receivers
            .iter()
            .map(|(receiver, count)| (*receiver, *count));
        reply.receivers = own
            .into_iter()
            .chain(others)
            .take(JoinReply::MAX_RECEIVERS)
            .collect();
    }

    /// Whether there is a new receiver to tell the upstream of. Past the limit, those known are a sample.
    pub fn merge_counts(&mut self, reply: &JoinReply) -> bool {
        let receivers = &mut self.route.round.receivers;
        let known = receivers.len();
        if reply.session == self.route.session && !self.is_lean {
            for &(receiver, count) in &reply.receivers {
                if receivers.len() < JoinReply::MAX_RECEIVERS {
                    receivers.insert(receiver, count);
                }
            }
        }
        receivers.len() > known && self.route.source.is_none()
    }

    pub fn await_feedback(&mut self) {
        // Until the first packets have gone, there is no delivery to judge.
        if self.node.settings.refresh == Refresh::Feedback
            && self
                .route
                .source
                .as_ref()
                .is_some_and(|source| source.released)
        {
            self.set(
                Timer::Feedback,
                self.node.now + self.node.settings.feedback.gather_time,
            );
        }
    }

    pub fn weigh_feedback(&mut self) {
        let settings = &self.node.settings;
        let Some(source) = &mut self.route.source else {
            return;
        };
        let sent = self.route.traffic.in_last_round as f64;
        let counts = self.route.round.receivers.values();
        // A receiver that missed a query counts two rounds as one.
        let received = counts
            .clone()
            .map(|&count| f64::from(count).min(sent))
            .sum::<f64>()
            / counts.len().max(1) as f64;
        let is_good = settings.feedback.alpha * sent - received <= 0.0;
        let interval = match source
            .automaton
            .step(is_good, settings.feedback.probability_step)
        {
            Ordering::Greater => source.interval + settings.feedback.interval_step,
            Ordering::Less => source
                .interval
                .saturating_sub(settings.feedback.interval_step),
            Ordering::Equal => settings.refresh_interval,
        };
        source.interval = interval
            .min(settings.feedback.max_interval)
            .max(settings.min_refresh_interval);
        self.retime_source();
    }
}

#[test]
fn the_likeliest_action_is_taken_and_a_tie_resets() {
    let mut automaton = Automaton::new(&FeedbackSettings::default());
    let actions = [true, false, false].map(|is_good| automaton.step(is_good, 0.05));
    assert_eq!(
        actions,
        [Ordering::Greater, Ordering::Equal, Ordering::Less]
    );
    for _ in 0..100 {
        automaton.step(true, 0.05);
    }
    assert_eq!(automaton.0, [800_000, 0, 200_000]);
}
