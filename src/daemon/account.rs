//! Writes this node's answer to a survey.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::report::Finding;
use super::{Daemon, recollection, why};
use crate::dataplane::{FlowView, Ignored, Origin};
use crate::diagnostics::account::{self, Account, Count, Fault, Health, Neighbor, Profile};
use crate::history::Window;
use crate::host::calendar;
use crate::protocol::{
    Flow, Gate, InterfaceId, Link, NeighborView, RepairCounts, Snapshot, Time, percent,
};
use crate::wire::diagnostic::Topic;
use crate::wire::seal::Key;

/// A neighbour that was heard this lately is alive, so if it passed no question on, it does not know how.
const ALIVE: Duration = Duration::from_secs(10);
/// A node counts as a flow's relay if its gate is open, and it passed on a packet this shortly before
/// the last one came.
const RELAYING: Duration = Duration::from_secs(2);
const MAX_FAULTS: usize = 4;

/// A trace's flows as they stood when its question came.
pub type Baseline = BTreeMap<Flow, FlowView>;

/// A machine in range, with the links on which it is heard.
pub struct Machine {
    pub entry: Neighbor,
    links: Vec<Link>,
}

impl Daemon {
    pub(super) fn baseline(&self, topic: Topic) -> Baseline {
        let Topic::Trace {
            group,
            source,
            ago: None,
        } = topic
        else {
            return Baseline::new();
        };
        let is_asked_for =
            |flow: &Flow| flow.group == group && source.is_none_or(|one| one == flow.source);
        let flows = self.path.flows().filter(is_asked_for);
        let snapshot = self.router.snapshot(crate::host::now());
        flows
            .map(|flow| (flow, self.unasked_view(flow, &snapshot)))
            .collect()
    }

    /// Copies that had to be asked for would hide what their link loses, and are left out.
    pub(super) fn unasked_view(&self, flow: Flow, snapshot: &Snapshot) -> FlowView {
        let mut view = self.path.view(flow);
        for (link, counts) in snapshot.repairs_of(flow) {
            for hop in view.counters.hops.iter_mut().filter(|hop| hop.link == link) {
                hop.copies = hop.copies.saturating_sub(counts.repaired);
            }
        }
        view
    }

    pub(super) fn node_name(&self) -> String {
        (self.config.daemon.survey.name.clone()).unwrap_or_else(host_name)
    }

    fn health(&self, flow: Flow) -> Option<Health> {
        let recorder = &self.history.recorder;
        let (shares, loss) = (recorder.shares(flow)?, recorder.loss(flow));
        Some(Health {
            missing: Health::parts(shares.missing),
            dropped: Health::parts(shares.dropped),
            suffers: loss.map(|loss| percent(loss.share)),
            cause: recorder.suspect(flow).map(|blame| blame.cause),
        })
    }

    pub(super) fn account(
        &self,
        now: Time,
        survey: u32,
        topic: Topic,
        before: &Baseline,
    ) -> Account {
        let snapshot = self.router.snapshot(now);
        let mut machines = self.machines(survey, &snapshot);
        if topic == Topic::Map {
            self.add_strangers(&mut machines, &snapshot.unauthenticated);
        }
        let mesh = Vec::from_iter(self.endpoints().filter(|(.., one)| one.lan.is_none()));
        let identities = mesh.iter().map(|(.., one)| one.identity);
        let mut addresses =
            Vec::from_iter(identities.chain(mesh.iter().map(|(.., one)| one.address)));
        let mut listed = BTreeSet::new();
        addresses.retain(|&address| listed.insert(address));
        let mut flows = Vec::from_iter(self.baseline(topic).iter().filter_map(|(flow, view)| {
            let counts: RepairCounts = snapshot.repairs_of(*flow).map(|(_, one)| one).sum();
            let repairs =
                (snapshot.repairs.contains_key(flow)).then_some((counts.repaired, counts.given_up));
            let account = flow_account(now, flow.source, before.get(flow), view, &machines)?;
            Some(account::Flow {
                repairs,
                health: self.health(*flow),
                ..account
            })
        }));
        // If the list is cut, no other node could tell of these.
        flows.sort_by_key(|flow| !flow.starts_here);
        let mut account = Account {
            addresses,
            name: self.node_name(),
            neighbors: machines.into_iter().map(|machine| machine.entry).collect(),
            is_cut: false,
            profile: (topic == Topic::Map).then(|| self.profile(&snapshot)),
            faults: match topic {
                Topic::Trace {
                    group,
                    source,
                    ago: None,
                } => self.faults(survey, group, source),
                _ => Vec::new(),
            },
            flows,
            recalled_s: None,
        };
        if let Topic::Trace {
            group,
            source,
            ago: Some(ago),
        } = topic
        {
            let window = Window::around(calendar::date() - i64::from(ago));
            recollection::recall(&self.history.record, window, group, source, &mut account);
        }
        account
    }

    /// Those that passed the question on, and those that only the router knows.
    fn machines(&self, survey: u32, snapshot: &Snapshot) -> Vec<Machine> {
        let known = self.machines_in_range(snapshot);
        let mut is_peer = vec![false; known.len()];
        let mut machines = Vec::new();
        for (token, peer) in self.diagnostics.surveys.peers(survey) {
            let is_theirs = |view: &&NeighborView| peer.links.contains(&view.link);
            let place = known.iter().position(|views| views.iter().any(is_theirs));
            place.inspect(|&place| is_peer[place] = true);
            if let Some(mut machine) =
                self.machine(&peer.links, place.map_or(&[], |place| &known[place]))
            {
                machine.entry.token = Some(token);
                machine.entry.flags |= if peer.declines { Neighbor::DECLINES } else { 0 };
                machines.push(machine);
            }
        }
        for (views, _) in known.iter().zip(is_peer).filter(|&(_, is_peer)| !is_peer) {
            // Every release that elects relays also knows surveys.
            let is_older = views.iter().any(|view| view.last_heard < ALIVE)
                && views
                    .iter()
                    .all(|view| !view.elects_relays && !view.one_way);
            if let Some(mut machine) = self.machine(&[], views) {
                machine.entry.flags |= if is_older { Neighbor::IS_OLDER } else { 0 };
                machines.push(machine);
            }
        }
        machines
    }

    /// Marks the machines that lack this node's keys, and adds those that the router ignores for that.
    fn add_strangers(&self, machines: &mut Vec<Machine>, strangers: &[Link]) {
        let mac = |link: Link| (self.path.unverified_mac(link)).map(|mac| (link.interface, mac));
        for &link in strangers {
            let is_same = |&other: &Link| {
                other == link || mac(link).is_some_and(|own| mac(other) == Some(own))
            };
            let twins = Vec::from_iter(strangers.iter().copied().filter(is_same));
            let is_listed = |machine: &Machine| machine.links.iter().any(|one| twins.contains(one));
            if !machines.iter().any(is_listed) {
                machines.extend(self.machine(&twins, &[]));
            }
            for machine in machines.iter_mut().filter(|machine| is_listed(machine)) {
                machine.entry.flags |= Neighbor::IS_UNVERIFIED;
            }
        }
    }

    pub(super) fn machine(&self, heard_on: &[Link], views: &[&NeighborView]) -> Option<Machine> {
        let links = Vec::from_iter(
            heard_on
                .iter()
                .copied()
                .chain(views.iter().map(|view| view.link)),
        );
        let identities = views.iter().filter_map(|view| view.identity);
        let names = identities.chain(links.iter().map(|link| link.address));
        let signals = links
            .iter()
            .filter_map(|&link| self.readings_of(link).link().signal);
        let is_one_way = !views.is_empty() && views.iter().all(|view| view.one_way);
        let is_unsure = !views.is_empty() && views.iter().all(|view| !view.is_sure);
        let least = |loss: fn(&NeighborView) -> Option<f64>| {
            let trusted = views.iter().filter(|view| view.is_sure || is_unsure);
            least_loss(trusted.filter_map(|view| Some((view.link.interface, loss(view)?))))
        };
        let flag = |holds: bool, flag: u8| if holds { flag } else { 0 };
        let entry = Neighbor {
            address: names.min_by_key(IpAddr::is_ipv6)?,
            token: None,
            signal_dbm: signals.max().map(|signal| signal.0),
            loss_percent: least(|view| view.loss),
            loss_to_percent: least(|view| view.loss_to),
            flags: flag(is_one_way, Neighbor::DOES_NOT_HEAR_US)
                | flag(is_unsure, Neighbor::IS_UNSURE),
        };
        Some(Machine { entry, links })
    }

    fn profile(&self, snapshot: &Snapshot) -> Profile {
        let readings = self.sensing.latest.borrow();
        let position =
            (readings.position.as_ref()).filter(|_| self.config.daemon.survey.share_position);
        let units = |degrees: f64| (degrees * Profile::DEGREE).round() as i32;
        let relayed = self.path.flows().filter(|&flow| {
            let view = self.path.view(flow);
            matches!(view.origin, Some((Origin::Mesh, _)))
                && view.gate == Gate::Open
                && view.forwarded > 0
                && view.counters.last_packet - view.last_forwarded < RELAYING
        });
        Profile {
            version: env!("CARGO_PKG_VERSION").into(),
            variant: self.config.router.variant.name().into(),
            serves_lan: self.lans().map(|(.., lan)| lan.election.is_serving()).max(),
            is_on_backbone: snapshot.is_relay,
            listens_to: self.memberships.wanted.keys().copied().collect(),
            relays: Vec::from_iter(BTreeSet::from_iter(relayed.map(|flow| flow.group))),
            battery_percent: readings.host().battery.map(percent),
            position: position.map(|at| (units(at.value.latitude), units(at.value.longitude))),
            keys: Some(self.router.keys().keys.iter().map(Key::id_number).collect()),
            settings: Some(self.config.router.digest()),
        }
    }

    /// Most nodes have no listener, and many see no sender. Only the node that asked tells of that.
    fn faults(&self, survey: u32, group: IpAddr, source: Option<IpAddr>) -> Vec<Fault> {
        let has_asked = self.inquiries.is_own(survey);
        let matters = |one: &Finding| match one.source {
            // The flow's health tells of that, and the trace can name the hop.
            _ if one.code == "loss" => false,
            Some(about) => source.is_none_or(|source| source == about),
            None => has_asked || !["no-listener", "no-sender", "route"].contains(&&*one.code),
        };
        let findings = why::explain(&self.situation(group))
            .into_iter()
            .filter(matters);
        let faults = findings.filter_map(
            |Finding {
                 code,
                 text,
                 cure,
                 source,
             }| {
                Some(Fault {
                    code,
                    text,
                    cure: cure?,
                    source,
                })
            },
        );
        faults.take(MAX_FAULTS).collect()
    }
}

/// In percent, on the best interface. The address families on one interface count the same link, so
/// their mean is taken: the lower of two estimates would flatter it.
fn least_loss(losses: impl Iterator<Item = (InterfaceId, f64)>) -> Option<u8> {
    let mut by_interface: BTreeMap<_, Vec<f64>> = BTreeMap::new();
    for (interface, loss) in losses {
        by_interface.entry(interface).or_default().push(loss);
    }
    let mean = |losses: &Vec<f64>| losses.iter().sum::<f64>() / losses.len() as f64;
    by_interface.values().map(mean).map(percent).min()
}

/// `None` for a flow of which this node has only heard tell.
fn flow_account(
    now: Time,
    source: IpAddr,
    before: Option<&FlowView>,
    view: &FlowView,
    machines: &[Machine],
) -> Option<account::Flow> {
    let is_kept_out = view.ignored == Some(Ignored::OffSubnet);
    if view.origin.is_none() && !is_kept_out {
        return None;
    }
    let count = |read: &dyn Fn(&FlowView) -> u64| Count {
        total: read(view),
        recent: read(view).saturating_sub(before.map_or(0, read)),
    };
    // What an application sends with a TTL of 1 leaves without the daemon's help.
    let leaves_by_itself = matches!(view.origin, Some((Origin::Local, _)))
        && view.ttl <= 1
        && !view.outputs.is_empty();
    let copies = machines.iter().zip(0..).map(|(machine, entry)| {
        let read = |view: &FlowView| {
            let theirs = view
                .counters
                .hops
                .iter()
                .filter(|hop| machine.links.contains(&hop.link));
            theirs.map(|hop| hop.copies).max().unwrap_or(0)
        };
        (entry, count(&read))
    });
    let age = (now - view.counters.last_packet).as_millis();
    Some(account::Flow {
        source,
        repairs: None,
        health: None,
        starts_here: view.counters.enters_here || is_kept_out,
        received: count(&|view| view.counters.packets),
        sent: count(&|view| {
            if leaves_by_itself {
                view.counters.packets
            } else {
                view.forwarded
            }
        }),
        copies: copies.filter(|(_, count)| count.total > 0).collect(),
        age_ms: view.origin.map(|_| age.try_into().unwrap_or(u32::MAX)),
        ttl: view.origin.map(|_| view.ttl),
    })
}

fn host_name() -> String {
    let system = nix::sys::utsname::uname();
    system.map_or(String::new(), |system| {
        system.nodename().to_string_lossy().into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_neighbours_loss_is_the_mean_of_the_families_on_its_best_interface() {
        let losses = [(0, 0.1), (1, 0.25), (0, 0.3)].map(|(id, loss)| (InterfaceId(id), loss));
        assert_eq!(least_loss(losses.into_iter()), Some(20));
    }
}
