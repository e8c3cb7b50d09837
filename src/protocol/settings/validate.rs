//! Refuses values and combinations that cannot work. Each table has its own checks.

use std::time::Duration;

use humantime::format_duration;

use super::check::{Checked, LONGEST, require, span, within};
use super::{EngineKind, ForwardingFlag, Need, Settings, tables};
use crate::protocol::data_path::LONGEST_REPAIR;

impl Settings {
    pub fn validate(&self) -> Checked {
        self.check_ranges()?;
        self.check_timing()?;
        self.check_combination()?;
        self.check_hellos()?;
        tables::check(self)?;
        self.check_groups()?;
        self.check_broadcasts()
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
        require(
            !self.unicast_frames || self.forwarding_flag == ForwardingFlag::Flow,
            "unicast-frames",
            "each flow has its own downstream neighbours to send to; set `forwarding-flag = \"flow\"`",
        )
    }

    fn check_hellos(&self) -> Checked {
        for need in self.all_needs() {
            if let Need::Hellos(what) = need {
                require(
                    !self.hello_interval.is_zero(),
                    "hello-interval",
                    format!("{what} through Hellos, so they cannot be off; try \"1s\""),
                )?;
            }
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
            if let Some(limit) = group.repair.and_then(|limit| limit.0) {
                span(&key("repair"), limit, 10, LONGEST_REPAIR)?;
            }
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
