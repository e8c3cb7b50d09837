//! The choices of plain ODMRP. Most are just their traits' defaults.

use std::time::Duration;

use super::Context;
use super::Mechanism;
use super::strategy::{Admission, Delivery, Join, Observer, Refresh, UpstreamChoice};
use crate::protocol::{AdmissionRule, RefreshRule, Upstream};

/// The first copy of a query gives the upstream.
pub const FIRST: Mechanism<dyn UpstreamChoice> = Mechanism::when(
    |settings| settings.upstream == Upstream::First,
    |_| Box::new(First),
);
/// The source queries at the refresh interval.
pub const PERIODIC: Mechanism<dyn Refresh> = Mechanism::when(
    |settings| settings.refresh == RefreshRule::Periodic,
    |_| Box::new(Periodic),
);
/// Every flow is carried.
pub const ADMIT_ALL: Mechanism<dyn Admission> = Mechanism::when(
    |settings| settings.admission == AdmissionRule::None,
    |_| Box::new(AdmitAll),
);
/// A forwarder broadcasts until its flag times out.
pub const BROADCAST: Mechanism<dyn Delivery> = Mechanism::when(|_| true, |_| Box::new(Broadcast));

struct First;

impl UpstreamChoice for First {}

struct Periodic;

impl Observer for Periodic {}

impl Refresh for Periodic {
    fn interval_after_reload(&self, cx: &Context<'_>, _current: Duration) -> Duration {
        cx.node.settings.refresh_interval
    }
}

struct AdmitAll;

impl Observer for AdmitAll {}

impl Admission for AdmitAll {}

struct Broadcast;

impl Observer for Broadcast {
    fn on_join(&mut self, _cx: &mut Context<'_>, join: &Join<'_>) -> bool {
        join.is_unannounced
    }
}

impl Delivery for Broadcast {}
