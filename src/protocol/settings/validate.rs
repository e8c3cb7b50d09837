//! Refuses values and combinations of mechanisms that cannot work.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use humantime::format_duration;

use super::{Admission, EngineKind, ForwardingFlag, Refresh, Repair, Settings, Upstream};

/// Messages carry times of up to about 11 minutes.
const LONGEST: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{key}`: {reason}")]
pub struct BadSetting {
    /// Dotted, as in `limits.flows`.
    pub key: String,
    pub reason: String,
}

impl BadSetting {
    pub fn new(key: &str, reason: impl Into<String>) -> Self {
        Self {
            key: key.to_owned(),
            reason: reason.into(),
        }
    }
}

pub(super) type Checked = Result<(), BadSetting>;

pub(super) fn require(holds: bool, key: &str, reason: impl Into<String>) -> Checked {
    if holds {
        Ok(())
    } else {
        Err(BadSetting::new(key, reason))
    }
}

pub(super) fn within<T: PartialOrd + Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Checked {
    require(
        range.contains(&value),
        key,
        format!(
            "{value} is out of range; use {} to {}",
            range.start(),
            range.end()
        ),
    )
}

/// Checks that `value` is from `least_ms` to `most`.
pub(super) fn span(key: &str, value: Duration, least_ms: u64, most: Duration) -> Checked {
    let least = Duration::from_millis(least_ms);
    let [shown, from, to] = [value, least, most].map(format_duration);
    require(
        (least..=most).contains(&value),
        key,
        format!("{shown} is out of range; use {from} to {to}"),
    )
}

impl Settings {
    pub fn validate(&self) -> Checked {
        self.check_ranges()?;
        self.check_timing()?;
        self.check_combination()?;
        self.check_mechanisms()?;
        self.check_fuzzy()?;
        self.check_trees()?;
        self.check_groups()
    }

    fn check_ranges(&self) -> Checked {
        let second = Duration::from_secs(1);
        // The sieve remembers a packet for 3 s, and relays in a row add their waits.
        span("data-jitter", self.data_jitter, 0, second / 2)?;
        span("refresh-interval", self.refresh_interval, 100, LONGEST / 3)?;
        span(
            "min-refresh-interval",
            self.min_refresh_interval,
            100,
            LONGEST / 3,
        )?;
        span("source-timeout", self.source_timeout, 500, 6 * LONGEST)?;
        span("first-packet-wait", self.first_packet_wait, 10, 10 * second)?;
        span("query-jitter", self.query_jitter, 0, second)?;
        span("reply-delay", self.reply_delay, 0, second)?;
        span("ack-timeout", self.ack_timeout, 1, 10 * second)?;
        span("blacklist-timeout", self.blacklist_timeout, 0, LONGEST)?;
        if !self.hello_interval.is_zero() {
            span("hello-interval", self.hello_interval, 50, LONGEST / 3)?;
        }
        within("reply-transmissions", self.reply_transmissions, 1..=16)?;
        within("hop-limit", self.hop_limit, 1..=u8::MAX)?;
        require(
            self.channel_capacity.0 > 0,
            "channel-capacity",
            "it cannot be zero; give the radio's bit rate",
        )?;
        within("limits.neighbors", self.limits.neighbors, 1..=16_384)?;
        within("limits.flows", self.limits.flows, 1..=65_536)?;
        within("limits.held-packets", self.limits.held_packets, 1..=65_536)?;
        within(
            "limits.queries-per-originator",
            self.limits.queries_per_originator,
            1..=100_000,
        )?;
        within(
            "limits.queries-per-neighbor",
            self.limits.queries_per_neighbor,
            1..=100_000,
        )
    }

    fn check_timing(&self) -> Checked {
        let longer = |key: &str,
                      value: Duration,
                      other_key: &str,
                      other: Duration,
                      effect: &str| {
            let [value_text, other_text, better] = [value, other, 3 * other].map(format_duration);
            let reason = format!(
                "{value_text} is under `{other_key}` ({other_text}), so {effect}; try \"{better}\""
            );
            require(value >= other, key, reason).and(span(key, value, 0, LONGEST))
        };
        if let Some(timeout) = self.forwarding_timeout {
            longer(
                "forwarding-timeout",
                timeout,
                "refresh-interval",
                self.refresh_interval,
                "forwarders would stop between queries",
            )?;
        }
        longer(
            "neighbor-timeout",
            self.neighbor_timeout(),
            "hello-interval",
            self.hello_interval,
            "neighbours would be lost between Hellos",
        )?;
        longer(
            "ack-timeout",
            self.ack_timeout,
            "reply-delay",
            self.reply_delay,
            "no reply would be acknowledged in time",
        )
    }

    fn check_combination(&self) -> Checked {
        let plain = Self::of(self.variant);
        let chosen = [
            ("query-filters", self.query_filters != plain.query_filters),
            ("upstream", self.upstream != plain.upstream),
            ("refresh", self.refresh != plain.refresh),
            ("repair", self.repair != plain.repair),
            ("admission", self.admission != plain.admission),
            (
                "forwarding-flag",
                self.forwarding_flag != plain.forwarding_flag,
            ),
            (
                "unicast-frames",
                self.unicast_frames != plain.unicast_frames,
            ),
        ];
        for (key, changed) in chosen {
            let reason = format!(
                "`{}` sends no Join Query, so this has nothing to act on; remove it, or use an ODMRP variant",
                self.variant
            );
            require(
                !changed || self.variant.engine() == EngineKind::Mesh,
                key,
                reason,
            )?;
        }
        let need_hello = [
            (self.uses_mpr(), "multipoint relays are chosen"),
            (self.upstream == Upstream::Stable, "stability is measured"),
            (
                self.upstream == Upstream::Cheapest || self.unicast_frames,
                "links are rated",
            ),
            (
                self.repair.contains(&Repair::TopologyChange),
                "changes of topology are seen",
            ),
            (
                self.admission == Admission::Bandwidth,
                "the bandwidth in use is learnt",
            ),
            (
                matches!(
                    self.variant.engine(),
                    EngineKind::SharedTree | EngineKind::SourceTree
                ),
                "broken branches are seen",
            ),
        ];
        for (used, what) in need_hello {
            require(
                !used || !self.hello_interval.is_zero(),
                "hello-interval",
                format!("{what} through Hellos, so they cannot be off; try \"1s\""),
            )?;
        }
        require(
            !self.repair.contains(&Repair::Backup) || self.upstream == Upstream::Stable,
            "repair",
            "\"backup\" needs the paths that only `upstream = \"stable\"` collects; set that too",
        )?;
        require(
            !self.unicast_frames || self.forwarding_flag == ForwardingFlag::Flow,
            "unicast-frames",
            "each flow has its own downstream neighbours to send to; set `forwarding-flag = \"flow\"`",
        )?;
        require(
            self.admission == Admission::None || self.forwarding_flag == ForwardingFlag::Flow,
            "admission",
            "a forwarder of the whole group would relay flows that it has refused; set `forwarding-flag = \"flow\"`",
        )
    }

    fn check_mechanisms(&self) -> Checked {
        let feedback = &self.feedback;
        within("feedback.alpha", feedback.alpha, 0.0..=1.0)?;
        within(
            "feedback.probability-step",
            feedback.probability_step,
            0.001..=1.0,
        )?;
        let is_distribution = feedback.probabilities.iter().all(|p| *p >= 0.0)
            && (feedback.probabilities.iter().sum::<f64>() - 1.0).abs() < 1e-6;
        require(
            is_distribution,
            "feedback.probabilities",
            "they must add up to 1, as in [0.4, 0.4, 0.2]",
        )?;
        span(
            "feedback.interval-step",
            feedback.interval_step,
            10,
            LONGEST,
        )?;
        span(
            "feedback.max-interval",
            feedback.max_interval,
            100,
            LONGEST / 3,
        )?;
        span("feedback.gather-time", feedback.gather_time, 10, LONGEST)?;
        if self.refresh == Refresh::Feedback {
            span(
                "refresh-interval",
                self.refresh_interval,
                self.min_refresh_interval.as_millis() as u64,
                feedback.max_interval,
            )?;
            span(
                "feedback.gather-time",
                feedback.gather_time,
                10,
                self.min_refresh_interval,
            )?;
        }
        span(
            "prediction.critical-period",
            self.prediction.critical_period,
            100,
            LONGEST,
        )?;
        span("prediction.window", self.prediction.window, 1000, LONGEST)?;
        within("mpr.coverage", self.mpr.coverage, 1..=8)?;
        span(
            "ncr.collect-time",
            self.ncr.collect_time,
            0,
            Duration::from_secs(1),
        )?;
        // A packet held for longer would be forgotten by the sieves that have seen it.
        span(
            "ncr.hold-time",
            self.ncr.hold_time,
            0,
            Duration::from_secs(2),
        )?;
        within("ncr.max-relays", self.ncr.max_relays, 1..=8)?;
        within("ncr.paths", self.ncr.paths, 1..=8)?;
        within("adaptive.busy-share", self.adaptive.busy_share, 0.0..=1.0)?;
        within(
            "adaptive.target-loss",
            self.adaptive.target_loss,
            0.001..=1.0,
        )?;
        within(
            "adaptive.low-battery",
            self.adaptive.low_battery,
            0.01..=1.0,
        )?;
        span("adaptive.horizon", self.adaptive.horizon, 0, LONGEST)?;
        within("qos.usable-share", self.qos.usable_share, 0.01..=1.0)
    }

    fn check_fuzzy(&self) -> Checked {
        let fuzzy = &self.fuzzy;
        within("fuzzy.policy", fuzzy.policy, 0..=3)?;
        within("fuzzy.plain-every", fuzzy.plain_every, 1..=u32::MAX)?;
        within("fuzzy.floor", fuzzy.floor, 0.001..=1.0)?;
        let borders = [
            ("speed", fuzzy.speed),
            ("power", fuzzy.power),
            ("loss", fuzzy.loss),
            ("bandwidth", fuzzy.bandwidth.map(|rate| rate.as_f64())),
        ];
        for (name, [low, high]) in borders {
            require(
                0.0 <= low && low < high && high.is_finite(),
                &format!("fuzzy.{name}"),
                "give two borders, the lower one first",
            )?;
        }
        for (n, rule) in fuzzy.rules.iter().enumerate() {
            within(&format!("fuzzy.rule.{n}.weight"), rule.weight, 0.0..=1.0)?;
        }
        Ok(())
    }

    fn check_groups(&self) -> Checked {
        for (n, group) in self.groups.iter().enumerate() {
            let key = |name: &str| format!("group.{n}.{name}");
            let (range, on) = (group.range.0, |flag: Option<bool>| flag == Some(true));
            require(
                self.groups[..n]
                    .iter()
                    .all(|other| other.range != group.range),
                &key("range"),
                format!("{range} has two tables; merge them"),
            )?;
            require(
                !on(group.join) || range.prefix_len() == range.max_prefix_len(),
                &key("join"),
                "only single groups can be joined; use `flood = true` for a range",
            )?;
            require(
                !on(group.deny) || !(on(group.join) || on(group.flood)),
                &key("deny"),
                "a denied group cannot be joined or flooded; remove one",
            )?;
            require(
                group.rate_limit.is_none_or(|rate| rate.0 > 0),
                &key("rate-limit"),
                "it cannot be zero; use `deny = true`",
            )?;
            group
                .ttl
                .map_or(Ok(()), |ttl| within(&key("ttl"), ttl, 1..=u8::MAX))?;
            group
                .min_power
                .map_or(Ok(()), |power| within(&key("min-power"), power, 0.0..=1.0))?;
            group
                .max_delay
                .map_or(Ok(()), |delay| span(&key("max-delay"), delay, 0, LONGEST))?;
        }
        Ok(())
    }
}
