//! Gives the history what the node sees each second, and logs what that makes of it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Daemon;
use super::history_file::HistoryFile;
use crate::config::DaemonKeys;
use crate::dataplane::FlowView;
use crate::history::period::{Counts, Happening, Period, Second};
use crate::history::{Cause, FlowSeen, NeighborSeen, News, Observation, Record, Recorder};
use crate::host::{self, calendar};
use crate::protocol::{Bucket, Flow, NeighborView, Reason, RepairCounts, Snapshot, Time, percent};

/// Anyone in range can make up flows and neighbours, so the log tells of one in these times, after a burst.
const FLOW_LINE_COST: Duration = Duration::from_secs(5);
const NEIGHBOR_LINE_COST: Duration = Duration::from_secs(20);
const LINE_BURST: Duration = Duration::from_secs(200);

pub struct History {
    pub record: Record,
    pub recorder: Recorder,
    file: Option<HistoryFile>,
    boot: u64,
    /// The flows that the log has said to suffer.
    logged: BTreeSet<Flow>,
    /// For flows, and for neighbours.
    lines: [Bucket; 2],
}

impl History {
    pub fn open(keys: &DaemonKeys, now: Time) -> Self {
        // systemd.exec(5) describes the variable.
        let folder = std::env::var_os("STATE_DIRECTORY");
        let usual = folder.and_then(|list| std::env::split_paths(&list).next());
        let path = (keys.history_file.clone()).or(usual.map(|folder| folder.join("history")));
        let (file, record) = path
            .map(|path| HistoryFile::open(path, now))
            .unwrap_or_default();
        Self {
            record,
            recorder: Recorder::default(),
            file,
            boot: calendar::boot_id(),
            logged: BTreeSet::new(),
            lines: Default::default(),
        }
    }

    /// The present, as the record counts.
    pub fn second(&mut self) -> Second {
        let (second, began) = calendar::uptime();
        self.record.set_clock(self.boot, began, second);
        second
    }

    pub fn note(&mut self, what: Happening) {
        let second = self.second();
        self.record.add(&Period::of(second, what));
        (self.file.iter_mut()).for_each(|file| file.write_soon(host::now()));
    }

    pub fn close(&mut self) {
        self.note(Happening::Stopped);
        if let Some(file) = &mut self.file
            && let Err(error) = file.close(&self.record)
        {
            tracing::warn!(%error, "cannot write the history to {:?}", file.path);
        }
    }

    fn log(&mut self, now: Time, news: News) {
        let [flow_lines, neighbor_lines] = &mut self.lines;
        let admit = |lines: &mut Bucket, cost| lines.spend(now, cost, LINE_BURST);
        match news {
            News::Suffers(flow, loss) if admit(flow_lines, FLOW_LINE_COST) => {
                self.logged.insert(flow);
                let (share, cause) = (percent(loss.share), loss.blame.explanation());
                tracing::warn!(source = %flow.source, group = %flow.group, code = loss.blame.cause.name(), "a flow has begun to lose packets, {share}% so far; the likely cause is {cause}");
            }
            News::Recovered(flow) if self.logged.remove(&flow) => {
                tracing::info!(source = %flow.source, group = %flow.group, "a flow has recovered");
            }
            News::Ended(flow) if self.logged.remove(&flow) => {
                tracing::info!(source = %flow.source, group = %flow.group, "a flow that was losing packets has ended");
            }
            News::Came(neighbor) if admit(neighbor_lines, NEIGHBOR_LINE_COST) => {
                tracing::info!(%neighbor, "a neighbour is in reach")
            }
            News::Went(neighbor) if admit(neighbor_lines, NEIGHBOR_LINE_COST) => {
                tracing::info!(%neighbor, "a neighbour is out of reach")
            }
            _ => {}
        }
    }
}

impl Daemon {
    /// Call it once a second.
    pub(super) fn keep_history(&mut self, now: Time) {
        let second = self.history.second();
        let (period, news) = self.history.recorder.observe(self.observe(now, second));
        self.history.record.name = self.node_name();
        self.history.record.add(&period);
        for news in news {
            self.history.log(now, news);
            if news == News::Overloaded(true)
                && let Some(repeats) = self.log.admit(now, "overload")
            {
                tracing::warn!(
                    repeats,
                    code = "overload",
                    "the channel is overloaded; {}",
                    Cause::Overload.cure()
                );
            }
        }
        let Some(file) = &mut self.history.file else {
            return;
        };
        if !period.spells.is_empty() {
            file.write_soon(now);
        }
        if let Err(error) = file.tend(now, &self.history.record)
            && let Some(repeats) = self.log.admit(now, "history")
        {
            tracing::warn!(%error, repeats, "cannot write the history to {:?}, so a restart would lose some", file.path);
        }
    }

    fn observe(&self, now: Time, second: Second) -> Observation {
        let (snapshot, data) = (self.router.snapshot(now), self.log.counters);
        let machines = self.machines_in_range(&snapshot);
        let views = self
            .path
            .flows()
            .map(|flow| (flow, self.unasked_view(flow, &snapshot)));
        let live = views.filter(|(_, view)| view.origin.is_some());
        Observation {
            now: second,
            neighbors: machines
                .iter()
                .filter_map(|views| self.neighbor_seen(second, views))
                .collect(),
            flows: live
                .map(|(flow, view)| (flow, self.flow_seen(flow, &view, &snapshot)))
                .collect(),
            dropped: BTreeMap::from([
                (Cause::Overload, data.stale + data.wait_dropped),
                (Cause::NoRoute, data.hold_overflow),
                (Cause::FlowLimit, data.flows_refused),
            ]),
            busy: self.sensing.latest.borrow().host().channel_busy,
            is_limiting: snapshot.drain.is_some(),
            capacity: self.router.channel_capacity().as_f64(),
        }
    }

    fn neighbor_seen(&self, second: Second, views: &[&NeighborView]) -> Option<NeighborSeen> {
        let entry = self.machine(&[], views)?.entry;
        let others = views.iter().map(|view| view.link.address);
        let silence = views.iter().map(|view| view.last_heard).min()?;
        Some(NeighborSeen {
            addresses: Vec::from_iter([entry.address].into_iter().chain(others)),
            heard_at: second - silence.as_secs() as Second,
            loss_percent: entry.loss_percent,
            loss_to_percent: entry.loss_to_percent,
            is_one_way: views.iter().all(|view| view.one_way),
        })
    }

    fn flow_seen(&self, flow: Flow, view: &FlowView, snapshot: &Snapshot) -> FlowSeen {
        let repairs: RepairCounts = snapshot.repairs_of(flow).map(|(_, one)| one).sum();
        let hops = view.counters.hops.iter();
        let copies = hops.map(|hop| (hop.link.address, hop.copies));
        let limit = self.config.router.policy(flow.group).repair;
        let wanted = self.memberships.wanted.get(&flow.group);
        FlowSeen {
            totals: Counts {
                received: view.counters.packets,
                bytes: view.counters.bytes,
                forwarded: view.forwarded,
                lost: repairs.lost,
                repaired: repairs.repaired,
                missing: view.missing,
                dropped: BTreeMap::from([
                    (Cause::RateLimit, view.rate_capped),
                    (Cause::Budget, view.over_budget),
                    (Cause::Overload, view.shed),
                    (Cause::Mtu, view.too_big.packets),
                ]),
            },
            given_up: repairs.given_up,
            patience: limit.map_or(0, |limit| limit.as_secs() as usize) + 1,
            copies: copies.collect(),
            numbers: view.numbers,
            has_listeners: wanted.is_some_and(|filter| filter.wants(flow.source)),
            enters_here: view.counters.enters_here,
            way: snapshot.ways.get(&flow).copied().map(Reason::way),
        }
    }
}
