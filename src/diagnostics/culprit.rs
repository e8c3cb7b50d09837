//! Finds the hop of a path at which most of its packets are lost, and the likely cause.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::account::Health;
use crate::history::{Blame, Cause};
use crate::protocol::percent;

/// It is part of the JSON of `odmrpd trace`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Culprit {
    /// Of the flow's packets.
    pub share: f64,
    /// The place in the path of the node that drops them, or that is the first to lack them.
    pub hop: usize,
    #[serde(flatten)]
    pub blame: Blame,
}

/// One node of a path.
pub struct Suspect {
    pub address: IpAddr,
    pub health: Option<Health>,
    /// Of the link from the node before.
    pub link_loss: Option<f64>,
}

/// `None` if the flow does not suffer.
pub fn find(path: &[Suspect]) -> Option<Culprit> {
    let health = |hop: usize| path[hop].health.unwrap_or_default();
    let last = path.len().checked_sub(1)?;
    let is_cut_off = |&hop: &usize| health(hop).cause == Some(Cause::BrokenLink);
    let cut = (1..=last).find(is_cut_off);
    let has_own_drops = |hop| health(hop).dropped > health(hop).missing;
    let at_the_end = health(last)
        .suffers
        .filter(|_| !has_own_drops(last) && last > 0);
    let suffering = [
        health(0).suffers,
        at_the_end,
        cut.and_then(|hop| health(hop).suffers),
    ];
    let share = f64::from(suffering.into_iter().flatten().max()?) / 100.0;
    // On the backbone a node may lack or drop packets that reach the listener by another way. What the
    // first node drops leaves no gap.
    let lacked = health(last).missing;
    let missing = |hop| health(hop).missing.min(lacked);
    let dropped = |hop| {
        health(hop)
            .dropped
            .min(if hop == 0 { u16::MAX } else { lacked })
    };
    let drops = (0..last.max(1)).map(|hop| (dropped(hop), true, hop));
    let rises = (1..=last).map(|hop| {
        let explained = missing(hop - 1).saturating_add(dropped(hop - 1));
        (missing(hop).saturating_sub(explained), false, hop)
    });
    let (_, is_drop, hop) = cut
        .map(|hop| (0, false, hop))
        .or(drops.chain(rises).max())?;
    let cause = match health(hop).cause {
        Some(cause) if is_drop => {
            return Some(Culprit {
                share,
                hop,
                blame: Blame::own(cause),
            });
        }
        Some(cause @ (Cause::OneWayLink | Cause::BrokenLink | Cause::Overload)) => cause,
        _ if hop == 0 || path[hop - 1].health.is_none() => Cause::EarlierHop,
        _ if health(hop - 1).cause == Some(Cause::Overload) => Cause::Overload,
        _ => Cause::WeakLink,
    };
    let blame = Blame {
        cause,
        neighbor: hop.checked_sub(1).map(|before| path[before].address),
        // A mean over a longer time than the loss lasted would only mislead.
        link_loss_percent: path[hop]
            .link_loss
            .filter(|loss| *loss > share / 2.0)
            .map(percent),
    };
    Some(Culprit { share, hop, blame })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each node has the percentages that it misses and drops, and its cause.
    fn culprit(nodes: &[(u8, u8, Cause)]) -> Option<(usize, Cause)> {
        let path = nodes
            .iter()
            .zip(1..)
            .map(|(&(missing, dropped, cause), number)| Suspect {
                address: [10, 0, 0, number].into(),
                health: Some(Health {
                    missing: u16::from(missing) * 100,
                    dropped: u16::from(dropped) * 100,
                    suffers: Some(dropped + missing * u8::from(usize::from(number) == nodes.len()))
                        .filter(|one| *one > 3),
                    cause: Some(cause),
                }),
                link_loss: None,
            });
        find(&Vec::from_iter(path)).map(|one| (one.hop, one.blame.cause))
    }

    #[test]
    fn the_culprit_is_where_the_loss_grows_most() {
        use Cause::*;
        let well = (0, 0, EarlierHop);
        for (nodes, expected) in [
            ([well, well, (1, 0, WeakLink), (1, 0, EarlierHop)], None),
            (
                [
                    well,
                    (5, 0, WeakLink),
                    (30, 0, EarlierHop),
                    (33, 0, WeakLink),
                ],
                Some((2, WeakLink)),
            ),
            ([well, (60, 0, WeakLink), (40, 0, WeakLink), well], None),
            (
                [
                    well,
                    (0, 40, Budget),
                    (42, 0, EarlierHop),
                    (42, 0, EarlierHop),
                ],
                Some((1, Budget)),
            ),
            ([(0, 50, RateLimit), well, well, well], Some((0, RateLimit))),
            ([well, well, well, (0, 50, RateLimit)], None),
            (
                [
                    well,
                    (0, 0, Overload),
                    (20, 0, WeakLink),
                    (20, 0, EarlierHop),
                ],
                Some((2, Overload)),
            ),
            (
                [well, well, well, (20, 0, OneWayLink)],
                Some((3, OneWayLink)),
            ),
        ] {
            assert_eq!(culprit(&nodes), expected, "{nodes:?}");
        }
    }
}
