//! The two methods of Shams Shafigh, Abdollahi and Kouchaki, "Improving Performance of On Demand
//! Multicast Routing Protocol by Fuzzy Logic".
//!
//! The first passes a query on with a probability that falls as its last hop gets weaker. The second
//! deletes "lost" queries, which have strayed from the last round's forwarders.

use crate::protocol::engines::odmrp::Context;
use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Duty, Observer, QueryFilter, Verdict};
use crate::protocol::node::{Node, kilobits, percent};
use crate::protocol::{BitRate, Filter, FuzzySettings, Level, Link};
use crate::wire::{FuzzyFields, JoinQuery};
use rand::RngExt;

pub const FUZZY: Mechanism<dyn QueryFilter> = Mechanism {
    duty: |_| Some(Box::new(DescribeLastHop)),
    ..Mechanism::when(
        |settings| settings.query_filters.contains(&Filter::Fuzzy),
        |settings| Box::new(Fuzzy(settings.fuzzy.clone())),
    )
};

/// The policies, as the paper numbers them.
const BOTH: u8 = 0;
const ONLY_FUZZY: u8 = 1;
const ONLY_DELETION: u8 = 2;
const PLAIN: u8 = 3;

struct Fuzzy(FuzzySettings);

impl QueryFilter for Fuzzy {
    fn open_query(&self, cx: &Context<'_>, query: &mut JoinQuery, round: u32) {
        let policy = match self.0.policy {
            // Both methods can leave a receiver unreached, so some queries use neither.
            _ if round.is_multiple_of(self.0.plain_every) => PLAIN,
            BOTH if !has_previous_forwarders(cx) => ONLY_FUZZY,
            ONLY_DELETION if !has_previous_forwarders(cx) => PLAIN,
            policy => policy,
        };
        query.fuzzy = Some(FuzzyFields {
            policy,
            ..FuzzyFields::default()
        });
    }

    fn judge(&self, node: &mut Node, _from: Link, query: &JoinQuery) -> Verdict {
        let Some(fields) = &query.fuzzy else {
            return Verdict::Relay;
        };
        let is_from_weak_node = matches!(fields.policy, BOTH | ONLY_FUZZY)
            && node.rng.random::<f64>() >= probability(&self.0, fields);
        let is_lost = matches!(fields.policy, BOTH | ONLY_DELETION)
            && query.hop_count.saturating_add(1) >= self.0.lost_hops
            && fields.previous_forwarders < self.0.lost_forwarders;
        if is_from_weak_node {
            Verdict::Shun
        } else if is_lost {
            Verdict::Stop
        } else {
            Verdict::Relay
        }
    }
}

/// The paper's source trusts the last round if it was 3 to 4 s ago, with a refresh interval of 3 s.
fn has_previous_forwarders(cx: &Context<'_>) -> bool {
    let age = cx.node.now - cx.route().heard_at;
    let source = cx.route().source.as_ref();
    source.is_some_and(|source| (source.interval..=source.interval * 4 / 3).contains(&age))
}

struct DescribeLastHop;

impl Observer for DescribeLastHop {}

impl Duty for DescribeLastHop {
    fn annotate_query(&self, cx: &Context<'_>, query: &mut JoinQuery) {
        let Some(fields) = &mut query.fuzzy else {
            return;
        };
        let readings = cx.node.readings;
        let upstream = (cx.route().upstream).and_then(|link| cx.node.estimate(link));
        fields.bit_rate = readings.bit_rate.map(kilobits);
        fields.battery = readings.battery.map(percent);
        fields.speed = readings.speed.map(|speed| (speed * 10.0).round() as u16);
        fields.loss = upstream.and_then(|link| link.loss()).map(percent);
        if cx.is_forwarder() {
            fields.previous_forwarders = fields.previous_forwarders.saturating_add(1);
        }
    }
}

/// How far `value` is of `level`. The three levels add up to 1, and overlap about each border.
fn membership(level: Level, value: f64, [low, high]: [f64; 2]) -> f64 {
    let above = |border: f64| (0.5 + 2.0 * (value - border) / (high - low)).clamp(0.0, 1.0);
    match level {
        Level::Low => 1.0 - above(low),
        Level::Medium => above(low) - above(high),
        Level::High => above(high),
    }
}

fn probability(settings: &FuzzySettings, hop: &FuzzyFields) -> f64 {
    // A rule about an unknown reading does not hold, so that reading costs nothing.
    let degree = |level: Option<Level>, value: Option<f64>, borders: [f64; 2]| {
        level.map_or(1.0, |level| {
            value.map_or(0.0, |value| membership(level, value, borders))
        })
    };
    let share = |percent: u8| f64::from(percent) / 100.0;
    let costs = settings.rules.iter().map(|rule| {
        rule.weight
            * degree(
                rule.bandwidth,
                hop.bit_rate.map(|rate| f64::from(rate) * 1000.0),
                settings.bandwidth.map(BitRate::as_f64),
            )
            * degree(rule.power, hop.battery.map(share), settings.power)
            * degree(
                rule.speed,
                hop.speed.map(|speed| f64::from(speed) / 10.0),
                settings.speed,
            )
            * degree(rule.loss, hop.loss.map(share), settings.loss)
    });
    (1.0 - costs.sum::<f64>()).max(settings.floor)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn of(kilobits: u32, battery: u8, speed: u16, loss: u8) -> f64 {
        let hop = FuzzyFields {
            bit_rate: Some(kilobits),
            battery: Some(battery),
            speed: Some(speed),
            loss: Some(loss),
            ..Default::default()
        };
        probability(&FuzzySettings::default(), &hop)
    }

    #[test]
    fn the_papers_three_rules_hold_and_unknown_costs_nothing() {
        assert_eq!(of(10_000, 100, 0, 0), 1.0);
        assert_eq!(of(1000, 10, 200, 0), 0.1);
        assert_eq!(of(1000, 100, 90, 0), 1.0);
        assert_eq!(
            probability(&FuzzySettings::default(), &FuzzyFields::default()),
            1.0
        );
    }

    proptest! {
        #![proptest_config(crate::wire::tests::seeded())]
        #[test]
        fn a_better_input_never_lowers_the_result(rate in 0..6000u32, battery in 0..70u8, speed in 10..160u16, loss in 5..50u8) {
            let better = [of(rate + 300, battery, speed, loss), of(rate, battery + 5, speed, loss), of(rate, battery, speed - 10, loss), of(rate, battery, speed, loss - 5)];
            prop_assert!(better.iter().all(|p| *p >= of(rate, battery, speed, loss) - 1e-12));
        }
    }
}
