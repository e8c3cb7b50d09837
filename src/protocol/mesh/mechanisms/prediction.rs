//! Asks for a new query shortly before the link to the upstream fades out (Gayathri Devi and Marimuthu).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::protocol::engine::LinkChange;
use crate::protocol::mesh::odmrp::Context;
use crate::protocol::mesh::strategy::{Observer, Repair, Step};
use crate::protocol::mesh::{Mechanism, Need};
use crate::protocol::node::Node;
use crate::protocol::settings::check::{Checked, LONGEST, span};
use crate::protocol::{Dbm, Link, Settings};

pub const PREDICTION: Mechanism<dyn Repair> = Mechanism {
    needs: &[Need::Readings],
    watches: is_about_to_break,
    check,
    ..Mechanism::named("prediction", |_| Box::new(Prediction))
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct PredictionSettings {
    /// The signal at the edge of range.
    pub threshold: Dbm,
    #[serde(with = "humantime_serde")]
    pub critical_period: Duration,
    #[serde(with = "humantime_serde")]
    pub window: Duration,
}

impl Default for PredictionSettings {
    fn default() -> Self {
        Self {
            threshold: Dbm(-82),
            critical_period: Duration::from_secs(3),
            window: Duration::from_secs(10),
        }
    }
}

fn check(settings: &Settings) -> Checked {
    let table = &settings.prediction;
    span(
        "prediction.critical-period",
        table.critical_period,
        100,
        LONGEST,
    )?;
    span("prediction.window", table.window, 1000, LONGEST)
}

/// Whether `link` is predicted to break within the critical period.
fn is_critical(node: &Node, link: Link) -> bool {
    let settings = &node.settings.prediction;
    let neighbor = node.neighbors.get(link);
    let left = neighbor.and_then(|one| one.signal.time_to_break(node.now, settings.threshold));
    left.is_some_and(|left| left <= settings.critical_period)
}

fn is_about_to_break(node: &Node, link: Link, change: LinkChange) -> bool {
    change == LinkChange::Signal && is_critical(node, link)
}

struct Prediction;

impl Observer for Prediction {
    /// One error goes for each source and neighbour. The query that it brings shuns the link, so if the
    /// link is still the upstream after that, there is no other.
    fn on_link(&mut self, cx: &mut Context<'_>, link: Link, change: LinkChange) -> Option<Step> {
        let is_trusted = cx
            .route()
            .chosen()
            .is_some_and(|upstream| upstream.link == link && !upstream.shunned);
        if is_trusted && cx.is_active() && is_about_to_break(cx.node, link, change) {
            cx.shun(link);
            cx.report_break();
        }
        None
    }
}

impl Repair for Prediction {
    fn shuns(&self, node: &Node, link: Link) -> bool {
        is_critical(node, link)
    }
}
