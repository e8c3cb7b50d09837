//! Connects the diagnostics to the router, the data path and the callers of `trace` and `map`.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use tokio::sync::oneshot;

use super::Daemon;
use super::account::Baseline;
use super::control::encode;
use super::why;
use crate::diagnostics::account::Account;
use crate::diagnostics::map::Map;
use crate::diagnostics::topology::Topology;
use crate::diagnostics::trace::Trace;
use crate::diagnostics::{Port, Task};
use crate::host;
use crate::protocol::{BROADCAST, Bucket, Flow, Time};
use crate::wire::diagnostic::Topic;

/// A request that has to wait longer for its turn could not be answered before its caller gives up.
const LONGEST_WAIT: Duration = Duration::from_secs(4);
/// Anyone in range can make addresses clash, so the log names one in this time, after a burst.
const CLASH_LINE_COST: Duration = Duration::from_secs(15);
const CLASH_LINE_BURST: Duration = Duration::from_secs(60);

type Reply = oneshot::Sender<String>;

#[derive(Default)]
pub struct Inquiries {
    /// Each with the time when it came. There are no more than the control socket has connections.
    waiting: VecDeque<(Time, Topic, Reply)>,
    /// These two are by the number of their survey.
    running: BTreeMap<u32, Reply>,
    baselines: BTreeMap<u32, Baseline>,
    /// The clashing addresses that the log has named.
    logged: Vec<IpAddr>,
    log_lines: Bucket,
}

impl Inquiries {
    pub fn is_own(&self, survey: u32) -> bool {
        self.running.contains_key(&survey)
    }
}

impl Daemon {
    pub(super) fn inquire(&mut self, topic: Topic, reply: Reply) {
        match topic {
            Topic::Trace { group, .. } if !group.is_multicast() && group != BROADCAST => {
                refuse(reply, &format!("{group} is not a multicast address"))
            }
            _ if self.mesh_ports().is_empty() => refuse(
                reply,
                "no mesh interface is up with an address, so nobody can be asked; run `odmrpd doctor`",
            ),
            _ => self
                .inquiries
                .waiting
                .push_back((host::now(), topic, reply)),
        }
    }

    fn mesh_ports(&self) -> Vec<Port> {
        let mesh = self
            .endpoints()
            .filter(|(.., endpoint)| endpoint.lan.is_none());
        mesh.map(|(id, family, _)| (id, family)).collect()
    }

    pub(super) fn run_diagnostics(&mut self, now: Time) {
        self.diagnostics.surveys.declines = !self.config.daemon.survey.answer;
        self.start_inquiries(now);
        for (port, messages) in self.diagnostics.handle_timer(now) {
            for (id, family) in port.map_or_else(|| self.mesh_ports(), |port| vec![port]) {
                self.router.send_diagnostics(id, family, &messages);
            }
            self.obey_router();
        }
        while let Some(task) = self.diagnostics.surveys.poll_task() {
            self.carry_out(now, task);
        }
    }

    /// Needs no wake-up of its own: the loop turns at least once a second.
    fn start_inquiries(&mut self, now: Time) {
        let Inquiries {
            waiting, running, ..
        } = &mut self.inquiries;
        while let Some((came, topic, reply)) = waiting.pop_front() {
            if now - came > LONGEST_WAIT {
                refuse(
                    reply,
                    "the mesh is being asked too often; try again in a few seconds",
                );
            } else if let Some(survey) = self.diagnostics.ask(now, topic) {
                running.insert(survey, reply);
            } else {
                return waiting.push_front((came, topic, reply));
            }
        }
    }

    fn carry_out(&mut self, now: Time, task: Task) {
        match task {
            Task::Begin(survey, topic) => {
                self.path.refresh(now);
                self.inquiries
                    .baselines
                    .insert(survey, self.baseline(topic));
            }
            Task::Answer(survey, topic) => {
                self.path.refresh(now);
                let baseline = self.inquiries.baselines.remove(&survey).unwrap_or_default();
                let account = self.account(now, survey, topic, &baseline);
                self.diagnostics.answer(now, survey, account);
            }
            Task::Finish(survey, topic, mut accounts) => {
                if matches!(topic, Topic::Trace { ago: Some(_), .. }) {
                    accounts.values_mut().for_each(Account::keep_to_the_past);
                }
                let topology = Topology::new(self.diagnostics.token(), &accounts);
                let answer = match topic {
                    Topic::Map => encode(Ok(Map::new(&topology))),
                    Topic::Trace { group, .. } => encode(Ok(Trace::new(group, &topology))),
                };
                if let Some(reply) = self.inquiries.running.remove(&survey) {
                    // The caller may have given up.
                    let _ = reply.send(answer);
                }
            }
        }
    }

    pub(super) fn note_rival_source(&mut self, flow: Flow) {
        let now = host::now();
        if !self.path.is_doubled(now, flow) {
            self.diagnostics.note_claim(now, flow.source);
        }
    }

    /// Tells the mesh of the clashes that the data path has found, and the log of all rivals.
    pub(super) fn look_for_rivals(&mut self, now: Time) {
        for flow in self.path.clashing_flows(now) {
            self.diagnostics.note_clash(now, flow.source);
        }
        let clashes = Vec::from_iter(self.diagnostics.clashes.addresses(now));
        let Inquiries {
            logged, log_lines, ..
        } = &mut self.inquiries;
        logged.retain(|address| clashes.contains(address));
        for address in clashes {
            if !logged.contains(&address) && log_lines.spend(now, CLASH_LINE_COST, CLASH_LINE_BURST)
            {
                logged.push(address);
                let cure = why::CLASH_CURE;
                tracing::warn!(%address, code = "address-clash", "two machines in the mesh use one address, so packets are lost; {cure}");
            }
        }
        if let Some(second) = self.second_gateways(now).first()
            && self.log.admit(now, "second-gateway").is_some()
        {
            let (text, cure) = second.describe();
            tracing::warn!(code = "second-gateway", "{text} Cure: {cure}.");
        }
    }
}

fn refuse(reply: Reply, reason: &str) {
    // The caller may have given up.
    let _ = reply.send(encode::<()>(Err(reason.into())));
}
