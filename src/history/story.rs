//! Tells a part of the record, worst first. The fields are the JSON of `odmrpd history`: add, but never rename.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;

use super::health::NOTICEABLE;
use super::period::{Counts, Event, FlowPart, Happening, Period, Second, Spell};
use super::{Blame, Cause, Record, Window};
use crate::diagnostics::account::{MAX_NAME, make_plain};
use crate::protocol::{Flow, Way, percent};

/// A link that loses this many percent is worth a sentence.
const WEAK_PERCENT: u8 = 20;

#[derive(Debug, Serialize)]
pub struct Story {
    pub node: String,
    /// What the periods that were found cover. `None` if there are none.
    pub covered: Option<Window>,
    /// Some period had more to tell than fits.
    pub truncated: bool,
    pub findings: Vec<Finding>,
    pub flows: Vec<FlowTotals>,
    pub links: Vec<LinkTotals>,
    #[serde(skip)]
    pub periods: Vec<Period>,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub code: &'static str,
    pub from: Second,
    pub to: Second,
    /// It follows the time.
    pub text: String,
    pub group: Option<IpAddr>,
    pub source: Option<IpAddr>,
    pub neighbor: Option<IpAddr>,
    pub cause: Option<Cause>,
    /// It is about all the time that is covered.
    #[serde(skip)]
    pub is_summary: bool,
    #[serde(skip)]
    rank: (Rank, f64),
}

/// The worst first. Within each, a higher weight comes first.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
enum Rank {
    Harm,
    /// It may have done harm.
    Threat,
    Change,
    Routine,
}

#[derive(Debug, Serialize)]
pub struct FlowTotals {
    pub group: IpAddr,
    pub source: IpAddr,
    pub has_listeners: bool,
    #[serde(flatten)]
    pub counts: Counts,
}

#[derive(Debug, Serialize)]
pub struct LinkTotals {
    pub neighbor: IpAddr,
    pub loss: Option<f64>,
    pub loss_to: Option<f64>,
}

/// All of them as one.
pub fn sum(periods: impl IntoIterator<Item = Period>) -> Option<Period> {
    periods.into_iter().reduce(|mut sum, later| {
        sum.add(&later);
        sum
    })
}

impl Story {
    pub fn new(record: &Record, window: Window, group: Option<IpAddr>) -> Self {
        let is_asked_for = |flow: &Flow| group.is_none_or(|group| group == flow.group);
        let mut periods = Vec::from_iter(record.periods(window));
        for period in &mut periods {
            period.flows.retain(|flow, _| is_asked_for(flow));
            period.spells.retain(|spell| is_asked_for(&spell.flow));
            (period.events)
                .retain(|one| !matches!(&one.what, Happening::Way(flow, _) if !is_asked_for(flow)));
        }
        let all = sum(periods.iter().cloned());
        let covered = all
            .as_ref()
            .map(|&Period { from, to, .. }| Window { from, to });
        let all = all.unwrap_or_default();
        let spells = all.spells.iter().map(suffering);
        let mut findings = Vec::from_iter(
            spells
                .chain(events(&all, &periods))
                .chain(overloads(&periods)),
        );
        // A long period also has what lies beside the window.
        findings.retain(|one| window.overlaps(one.from, one.to.saturating_add(1)));
        findings.extend(summaries(&all));
        findings.sort_by(|a, b| {
            let order = (a.rank.0, -a.rank.1, a.from).partial_cmp(&(b.rank.0, -b.rank.1, b.from));
            order.unwrap_or(std::cmp::Ordering::Equal)
        });
        let share = |percent: Option<u8>| percent.map(|percent| f64::from(percent) / 100.0);
        let mut node = record.name.clone();
        make_plain(&mut node, MAX_NAME);
        Self {
            node,
            covered,
            truncated: all.is_cut,
            findings,
            flows: Vec::from_iter(all.flows.into_iter().map(|(flow, part)| FlowTotals {
                group: flow.group,
                source: flow.source,
                has_listeners: part.has_listeners,
                counts: part.counts,
            })),
            links: Vec::from_iter(all.links.into_iter().map(|(neighbor, part)| LinkTotals {
                neighbor,
                loss: share(part.loss.percent()),
                loss_to: share(part.loss_to.percent()),
            })),
            periods,
        }
    }
}

impl Finding {
    fn new(code: &'static str, rank: Rank, [from, to]: [Second; 2], text: String) -> Self {
        Self {
            code,
            from,
            to,
            text,
            group: None,
            source: None,
            neighbor: None,
            cause: None,
            is_summary: false,
            rank: (rank, 0.0),
        }
    }

    fn about(self, flow: Flow) -> Self {
        let (group, source) = (Some(flow.group), Some(flow.source));
        Self {
            group,
            source,
            ..self
        }
    }

    fn weighing(self, weight: f64) -> Self {
        let rank = (self.rank.0, weight);
        Self { rank, ..self }
    }

    /// Whether it did harm, or may have.
    pub fn is_trouble(&self) -> bool {
        self.rank.0 <= Rank::Threat
    }
}

fn name(flow: Flow) -> String {
    format!("The flow from {} to {}", flow.source, flow.group)
}

fn duration(seconds: Second) -> String {
    humantime::format_duration(std::time::Duration::from_secs(seconds.unsigned_abs())).to_string()
}

fn suffering(spell: &Spell) -> Finding {
    let what = match *spell {
        Spell { packets: 0, .. } => "was cut off".into(),
        Spell {
            packets, lacking, ..
        } => {
            let share = percent(spell.share());
            format!("lost {share}% of its packets ({lacking} of {packets})")
        }
    };
    let (name, cause) = (name(spell.flow), spell.blame.explanation());
    let text = format!("{name} {what}. The likely cause is {cause}.");
    Finding {
        neighbor: spell.blame.neighbor,
        cause: Some(spell.blame.cause),
        ..Finding::new("loss", Rank::Harm, [spell.from, spell.to], text)
            .about(spell.flow)
            .weighing(spell.harm())
    }
}

/// `all` is the sum of `periods`.
fn events(all: &Period, periods: &[Period]) -> Vec<Finding> {
    let mut findings: Vec<Finding> = Vec::new();
    // Since when each neighbour has been absent, and the daemon has been stopped.
    let (mut absent, mut stopped) = (BTreeMap::new(), None);
    for &Event { at, what } in &all.events {
        let new = |code, rank, text: String| Finding::new(code, rank, [at, at], text);
        let with = |neighbor, finding| Finding {
            neighbor: Some(neighbor),
            ..finding
        };
        let finding = match what {
            Happening::Started => {
                absent.clear();
                let how = match stopped {
                    Some(_) => "was stopped, and started again",
                    None => {
                        "ended without warning, as in a crash or a power cut, and started again"
                    }
                };
                let Some(from) = stopped.take().or(last_alive(periods, at)) else {
                    findings.push(new("start", Rank::Change, "The daemon started.".into()));
                    continue;
                };
                findings.retain(|one| one.code != "stop");
                Finding::new(
                    "restart",
                    Rank::Threat,
                    [from, at],
                    format!("The daemon {how}."),
                )
                .weighing(at.saturating_sub(from) as f64)
            }
            Happening::Stopped => {
                stopped = Some(at);
                new("stop", Rank::Threat, "The daemon was stopped.".into())
            }
            Happening::Reloaded => new("reload", Rank::Change, "The config was reloaded.".into()),
            Happening::ReloadRefused => new(
                "reload-refused",
                Rank::Threat,
                "A reload was refused, and the old settings were kept.".into(),
            ),
            Happening::ClockSet(by) => {
                let way = if by < 0 { "back" } else { "forward" };
                new(
                    "clock",
                    Rank::Change,
                    format!(
                        "The clock was set {way} by {}. Times since the machine started go by the new clock.",
                        duration(by)
                    ),
                )
            }
            Happening::Went(neighbor) => {
                absent.insert(neighbor, at);
                with(
                    neighbor,
                    new(
                        "neighbor-went",
                        Rank::Threat,
                        format!("Neighbour {neighbor} was heard for the last time."),
                    ),
                )
            }
            Happening::Came(neighbor) => match absent.remove(&neighbor) {
                Some(from) => {
                    findings.retain(|one| {
                        (one.code, one.neighbor, one.from)
                            != ("neighbor-went", Some(neighbor), from)
                    });
                    let text = format!(
                        "Neighbour {neighbor} was out of reach for {}.",
                        duration(at.saturating_sub(from))
                    );
                    with(
                        neighbor,
                        Finding::new("neighbor-absent", Rank::Threat, [from, at], text)
                            .weighing(at.saturating_sub(from) as f64),
                    )
                }
                None => with(
                    neighbor,
                    new(
                        "neighbor-came",
                        Rank::Routine,
                        format!("Neighbour {neighbor} came into reach."),
                    ),
                ),
            },
            Happening::Way(flow, way) => {
                let change = match way {
                    Way::Backbone => "moved to the backbone",
                    Way::Tree => "moved to a tree of its own",
                    Way::Nowhere => "was no longer relayed, because nobody listened",
                };
                new("way", Rank::Routine, format!("{} {change}.", name(flow))).about(flow)
            }
        };
        findings.push(finding);
    }
    findings
}

/// The last that is known of the daemon before the one that `started`.
fn last_alive(periods: &[Period], started: Second) -> Option<Second> {
    let earlier = periods.iter().take_while(|period| period.from < started);
    earlier.last().map(|period| period.to.min(started))
}

fn overloads(periods: &[Period]) -> impl Iterator<Item = Finding> {
    let runs = periods.chunk_by(|a, b| a.overloaded_s > 0 && b.overloaded_s > 0);
    runs.filter_map(|run| {
        let seconds: Second = run.iter().map(|one| Second::from(one.overloaded_s)).sum();
        let text = format!("The channel was overloaded for {}.", duration(seconds));
        let finding = Finding::new(
            "overload",
            Rank::Threat,
            [run.first()?.from, run.last()?.to],
            text,
        );
        (seconds > 0).then(|| finding.weighing(seconds as f64))
    })
}

/// What holds for the whole time.
fn summaries(all: &Period) -> Vec<Finding> {
    let new = |code, rank, text| Finding {
        is_summary: true,
        ..Finding::new(code, rank, [all.from, all.to], text)
    };
    let drops = all.dropped.iter().map(|(&cause, count)| Finding {
        cause: Some(cause),
        ..new(
            "dropped",
            Rank::Threat,
            format!(
                "This node dropped {count} packets because of {}.",
                Blame::own(cause).explanation()
            ),
        )
    });
    let links = all.links.iter().filter_map(|(&neighbor, part)| {
        let loss = part.loss.percent().filter(|loss| *loss >= WEAK_PERCENT)?;
        let text = format!("The link from {neighbor} lost {loss}% of its frames.");
        Some(Finding {
            neighbor: Some(neighbor),
            ..new("weak-link", Rank::Change, text).weighing(loss.into())
        })
    });
    let repairs = all
        .flows
        .iter()
        .filter_map(|(&flow, FlowPart { counts, .. })| {
            let share = counts.repaired as f64 / counts.received.max(1) as f64;
            let text = format!(
                "{} needed repair for {}% of its packets.",
                name(flow),
                percent(share)
            );
            (share > NOTICEABLE).then(|| {
                new("repaired", Rank::Change, text)
                    .about(flow)
                    .weighing(share)
            })
        });
    drops.chain(links).chain(repairs).collect()
}
