//! Passes a query on with a probability that falls as its last hop gets weaker (Shams Shafigh, Abdollahi
//! and Kouchaki, "Improving Performance of On Demand Multicast Routing Protocol by Fuzzy Logic").

use rand::RngExt;

use crate::protocol::mesh::Context;
use crate::protocol::node::{kilobits, percent};
use crate::protocol::{BitRate, FuzzySettings, Level};
use crate::wire::{FuzzyFields, JoinQuery};

pub const BOTH: u8 = 0;
pub const ONLY_FUZZY: u8 = 1;
pub const ONLY_DELETION: u8 = 2;
pub const PLAIN: u8 = 3;

impl Context<'_> {
    pub(super) fn fuzzy_policy(&self, round: u32) -> FuzzyFields {
        let settings = &self.node.settings.fuzzy;
        let policy = match settings.policy {
            // Both methods can leave a receiver unreached, so some queries use neither.
            _ if round.is_multiple_of(settings.plain_every) => PLAIN,
            BOTH if !self.has_previous_forwarders() => ONLY_FUZZY,
            ONLY_DELETION if !self.has_previous_forwarders() => PLAIN,
            policy => policy,
        };
        FuzzyFields {
            policy,
            ..FuzzyFields::default()
        }
    }

    pub(super) fn describe_last_hop(&self, query: &mut JoinQuery) {
        let Some(fields) = &mut query.fuzzy else {
            return;
        };
        let readings = self.node.readings;
        fields.bit_rate = readings.bit_rate.map(kilobits);
        fields.battery = readings.battery.map(percent);
        fields.speed = readings.speed.map(|speed| (speed * 10.0).round() as u16);
        fields.loss = self
            .route
            .upstream
            .and_then(|link| self.node.neighbors.get(link)?.loss())
            .map(percent);
    }

    pub(super) fn is_from_weak_node(&mut self, query: &JoinQuery) -> bool {
        let fields = query
            .fuzzy
            .filter(|fields| matches!(fields.policy, BOTH | ONLY_FUZZY));
        fields.is_some_and(|fields| {
            self.node.rng.random::<f64>() >= probability(&self.node.settings.fuzzy, &fields)
        })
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
