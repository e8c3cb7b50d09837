//! Joins the router's view and the data path's into reports.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::Daemon;
use super::interfaces::Interface;
use super::report::{self, Mode, State};
use super::troubles::Trouble;
use super::why::Situation;
use crate::dataplane::FlowView;
use crate::host::{self, readings};
use crate::protocol::{
    Family, Flow, Gate, InterfaceId, Link, NeighborView, Reason, RouteView, Snapshot, SourceFilter,
    Time, TreeView, group_of,
};

impl Daemon {
    pub(super) fn status(&self) -> report::Status {
        let (now, host) = (host::now(), self.sensing.latest.borrow().clone());
        let snapshot = self.router.snapshot(now);
        let flows = self.flow_keys(&snapshot);
        let interfaces = self.interfaces.iter();
        report::Status {
            version: env!("CARGO_PKG_VERSION").into(),
            variant: self.config.router.variant,
            forwarder: self.path.forwarder(),
            uptime_s: (now - self.started).as_secs_f64(),
            auth: report::Auth::of(self.router.keys()),
            interfaces: interfaces.map(|(&id, i)| self.interface(id, i)).collect(),
            neighbors: self.machines_in_range(&snapshot).len(),
            groups: self.group_keys(&snapshot, &flows).len(),
            flows: flows.len(),
            readings: report::Readings {
                battery: reading(host.battery, |share| share),
                speed_mps: reading(host.speed, |speed| speed),
                position: reading(host.position, |position| position),
                bit_rate_bps: reading(host.bit_rate, |rate| rate.0),
                channel_busy: reading(host.channel_busy, |share| share),
            },
            channel_capacity_bps: Some(self.router.channel_capacity().0),
            drain_bps: snapshot.drain.map(|rate| rate.0),
            troubles: self.troubles.all().map(Trouble::finding).collect(),
            control: self.router.statistics(),
            data: self.path.counters(),
            daemon: report::DaemonCounters {
                surveys_refused: self.diagnostics.surveys.refused,
                log_dropped: self.log.outlet.dropped(),
                ..self.counters
            },
        }
    }

    pub(super) fn neighbors(&self) -> Vec<report::Neighbor> {
        let snapshot = self.router.snapshot(host::now());
        snapshot
            .neighbors
            .iter()
            .map(|n| self.neighbor(n))
            .collect()
    }

    /// The neighbours, with the entries of one machine together. Entries are taken to be of one machine
    /// if they have one hardware address, or one name in their Hellos.
    pub(super) fn machines_in_range<'a>(
        &self,
        snapshot: &'a Snapshot,
    ) -> Vec<Vec<&'a NeighborView>> {
        let (mut by_mac, mut by_identity) = (BTreeMap::new(), BTreeMap::new());
        let mut machines: Vec<Vec<&NeighborView>> = Vec::new();
        for view in &snapshot.neighbors {
            // A tunnel has no hardware addresses, and only one peer.
            let mac = (self.path.mac_of(view.link)).map(|mac| (view.link.interface, mac));
            let known =
                (mac.and_then(|mac| by_mac.get(&mac))).or_else(|| by_identity.get(&view.identity?));
            let place = known.copied().unwrap_or(machines.len());
            if place == machines.len() {
                machines.push(Vec::new());
            }
            machines[place].push(view);
            by_mac.extend(mac.map(|mac| (mac, place)));
            by_identity.extend(view.identity.map(|identity| (identity, place)));
        }
        machines
    }

    pub(super) fn groups(&self) -> Vec<report::Group> {
        let snapshot = self.router.snapshot(host::now());
        let flows = self.flow_keys(&snapshot);
        let groups = self.group_keys(&snapshot, &flows).into_iter();
        groups
            .map(|(group, flows)| self.group(group, flows, &snapshot))
            .collect()
    }

    pub(super) fn flows(&self) -> Vec<report::Flow> {
        let now = host::now();
        let snapshot = self.router.snapshot(now);
        let routes: BTreeMap<_, _> = snapshot.routes.iter().map(|r| (r.flow, r)).collect();
        let flows = self.flow_keys(&snapshot).into_iter();
        flows
            .map(|flow| self.flow(now, flow, routes.get(&flow).copied(), &snapshot))
            .collect()
    }

    /// `address` is a group's, or one for broadcasts.
    pub(super) fn situation(&self, address: IpAddr) -> Situation {
        let (now, group) = (host::now(), group_of(address));
        let snapshot = self.router.snapshot(now);
        let same_family = |address| Family::of(address) == Family::of(group);
        let (mut neighbors, mut flows) = (self.neighbors(), self.flows());
        neighbors.retain(|neighbor| same_family(neighbor.address));
        flows.retain(|flow| flow.group == group);
        let mut unauthenticated = addresses(&snapshot.unauthenticated);
        unauthenticated.retain(|&address| same_family(address));
        let status = self.status();
        Situation {
            group: self.group(group, flows.len(), &snapshot),
            broadcast_ports: self.config.router.broadcast_ports(),
            foreign_address: Some(address)
                .filter(|one| !one.is_multicast() && !self.path.is_broadcast_address(*one)),
            slow_channel: status.slow_channel(),
            interfaces: status.interfaces,
            can_send: (self.endpoints()).any(|(_, _, e)| e.lan.is_none() && same_family(e.address)),
            hellos: !self.config.router.hello_interval.is_zero(),
            auth: report::Auth::of(self.router.keys()),
            is_overloaded: self.history.recorder.is_overloaded(),
            table_full: self.path.is_full(),
            clashes: (self.diagnostics.clashes.addresses(now))
                .filter(|&one| same_family(one))
                .collect(),
            second_gateways: self.second_gateways(now),
            troubles: self.host_findings(group, flows.iter().any(|flow| flow.origin.is_some())),
            neighbors,
            unauthenticated,
            flows,
        }
    }

    fn flow_keys(&self, snapshot: &Snapshot) -> BTreeSet<Flow> {
        let routed = snapshot.routes.iter().map(|route| route.flow);
        routed.chain(self.path.flows()).collect()
    }

    /// Each with its number of flows.
    fn group_keys(&self, snapshot: &Snapshot, flows: &BTreeSet<Flow>) -> BTreeMap<IpAddr, usize> {
        let groups = self.memberships.wanted.keys().copied();
        let groups = groups.chain(snapshot.trees.iter().map(|tree| tree.group));
        let groups = groups.chain(self.path.forwarded_groups());
        let on_lans = self.lans().flat_map(|(_, _, lan)| lan.querier.listeners());
        let groups = groups.chain(on_lans.map(|(group, _)| group));
        let mut counts: BTreeMap<_, _> = groups.map(|group| (group, 0)).collect();
        (flows.iter()).for_each(|flow| *counts.entry(flow.group).or_default() += 1);
        counts
    }

    fn interface(&self, id: InterfaceId, interface: &Interface) -> report::Interface {
        let device = interface.device.as_ref();
        let [lan_ipv4, lan_ipv6] = interface.endpoints.each_ref().map(|endpoint| {
            let lan = endpoint.as_ref()?.lan.as_ref()?;
            Some(report::Lan {
                gateway: lan.election.is_serving(),
                other_gateway: lan.election.other_gateway().map(|other| other.address),
                querier: lan.querier.elected(),
            })
        });
        report::Interface {
            name: interface.keys.name.clone(),
            role: interface.keys.role,
            state: match device {
                _ if interface.problem.is_some() => State::Failed,
                None => State::Absent,
                Some(device) if !device.up => State::Down,
                _ if interface.endpoints.iter().all(Option::is_none) => State::NoAddress,
                _ => State::Up,
            },
            problem: interface.problem.clone(),
            addresses: device.map(|d| d.addresses.clone()).unwrap_or_default(),
            mtu: device.map(|device| device.mtu),
            bridge: device.and_then(|device| Some(device.bridge.clone()?.name)),
            pacing: self.path.is_paced(id),
            rp_filter: device.map_or(0, |device| device.rp_filter),
            lan_ipv4,
            lan_ipv6,
        }
    }

    fn neighbor(&self, view: &NeighborView) -> report::Neighbor {
        let readings = self.readings_of(view.link);
        let mac = self.path.mac_of(view.link);
        report::Neighbor {
            address: view.link.address,
            interface: self.name_of(view.link.interface).into(),
            mac: mac.map(host::mac_text),
            last_heard_s: view.last_heard.as_secs_f64(),
            symmetric: view.symmetric,
            blacklisted: view.blacklisted,
            one_way: view.one_way,
            loss: view.loss,
            loss_to: view.loss_to,
            large_loss: view.large_loss,
            unicast_loss: view.unicast_loss,
            unsure: !view.is_sure,
            repairs: view.repairs,
            signal_dbm: readings.link().signal.map(|signal| signal.0),
            bit_rate_bps: readings.link().bit_rate.map(|rate| rate.0),
            battery: view.battery,
            groups: view.groups.clone(),
            mpr: view.mpr,
            other_family: view.other_protocol,
            readings: report::LinkReadings {
                signal_dbm: reading(readings.signal, |signal| signal.0),
                bit_rate_bps: reading(readings.bit_rate, |rate| rate.0),
            },
        }
    }

    fn group(&self, group: IpAddr, flows: usize, snapshot: &Snapshot) -> report::Group {
        let policy = self.config.router.policy(group);
        let listeners = self
            .path
            .listeners()
            .get(&group)
            .cloned()
            .unwrap_or_default();
        let lans = self
            .lans()
            .filter(|(_, _, lan)| lan.querier.has_listener(group));
        report::Group {
            group,
            local: self.names_of(listeners.local),
            lans: self.names_of(lans.map(|(id, ..)| id).collect()),
            filter: self.memberships.wanted.get(&group).map(filter),
            forwarding: self.names_of(self.path.group_outputs(group)),
            flows,
            join: policy.join,
            flood: policy.flood,
            deny: policy.deny,
            ttl: policy.ttl,
            rate_limit_bps: policy.rate_limit.map(|rate| rate.0),
            repair_s: policy.repair.map(|limit| limit.as_secs_f64()),
            priority: policy.priority,
            mesh_listens: snapshot.listened.get(&group).copied(),
            tree: snapshot.trees.iter().find(|t| t.group == group).map(tree),
        }
    }

    fn flow(
        &self,
        now: Time,
        flow: Flow,
        route: Option<&RouteView>,
        snapshot: &Snapshot,
    ) -> report::Flow {
        let reason = snapshot.ways.get(&flow).copied();
        let repairs = snapshot
            .repairs_of(flow)
            .map(|(link, repairs)| report::HopRepairs {
                address: link.address,
                repairs,
            });
        let repairs = Vec::from_iter(repairs);
        let view: FlowView = self.path.view(flow);
        let ago = |time: Time| (time != Time::default()).then(|| (now - time).as_secs_f64());
        let hops = view.counters.hops.iter().map(|hop| report::Hop {
            address: hop.link.address,
            copies: hop.copies,
        });
        report::Flow {
            source: flow.source,
            group: flow.group,
            origin: view.origin.map(|(origin, _)| origin),
            interface: view.origin.map(|(_, id)| self.name_of(id).into()),
            ignored: view.ignored,
            originator: route.map(|route| route.originator),
            upstream: route.and_then(|route| Some(route.upstream?.address)),
            hops: route.map(|route| route.hops),
            downstream: route.map_or(Vec::new(), |route| addresses(&route.downstream)),
            paths: route.map_or(Vec::new(), |route| route.paths.clone()),
            refresh_interval_s: route.map(|route| route.refresh_interval.as_secs_f64()),
            refused: route
                .and_then(|route| route.refused)
                .map(|why| report::Refused {
                    constraint: why.constraint().into(),
                    reason: why.to_string(),
                }),
            way: reason.map(Reason::way),
            way_reason: reason,
            gate: match view.gate {
                Gate::Open => report::Gate::Open,
                Gate::Hold => report::Gate::Hold,
                Gate::Shut => report::Gate::Shut,
            },
            outputs: self.names_of(view.outputs),
            unicast: addresses(&view.unicast),
            cached: view.cached,
            packets: view.counters.packets,
            bytes: view.counters.bytes,
            forwarded: view.forwarded,
            duplicates: view.duplicates,
            ttl_expired: view.ttl_expired,
            rate_capped: view.rate_capped,
            spared: view.spared,
            over_budget: view.over_budget,
            too_big: view.too_big.packets,
            too_big_for: (view.too_big.last).map(|(_, id)| self.name_of(id).into()),
            last_too_big_s: view.too_big.last.and_then(|(at, _)| ago(at)),
            held: view.held,
            ttl: view.origin.map(|_| view.ttl),
            packets_per_second: view.packets_per_second,
            bits_per_second: view.bits_per_second,
            last_packet_s: ago(view.counters.last_packet),
            last_capped_s: ago(view.last_capped),
            last_over_budget_s: ago(view.last_over_budget),
            rp_filtered_on: view.rp_filtered.map(|id| self.name_of(id).into()),
            heard_from: hops.collect(),
            repairs: repairs.iter().map(|hop| hop.repairs).sum(),
            repairs_by_hop: repairs,
            shed: view.shed,
            last_shed_s: ago(view.last_shed),
            limit_bps: snapshot.limits.get(&flow).map(|rate| rate.0),
            missing: view.missing,
            repaired_lately: (self.history.recorder.shares(flow)).map(|shares| shares.repaired),
            suffers: self.history.recorder.loss(flow),
        }
    }
}

fn addresses(links: &[Link]) -> Vec<IpAddr> {
    links.iter().map(|link| link.address).collect()
}

fn reading<T, U>(
    reading: Option<readings::Reading<T>>,
    convert: impl Fn(T) -> U,
) -> Option<report::Reading<U>> {
    reading.map(|reading| report::Reading {
        source: reading.source.name().into(),
        age_s: reading.age().map(|age| age.as_secs_f64()),
        value: convert(reading.value),
    })
}

fn filter(filter: &SourceFilter) -> report::Filter {
    let (mode, sources) = match filter {
        SourceFilter::Include(sources) => (Mode::Include, sources),
        SourceFilter::Exclude(sources) => (Mode::Exclude, sources),
    };
    let sources = sources.iter().copied().collect();
    report::Filter { mode, sources }
}

fn tree(tree: &TreeView) -> report::Tree {
    report::Tree {
        leader: tree.leader,
        is_leader: tree.is_leader,
        upstream: tree.upstream.map(|link| link.address),
        downstream: addresses(&tree.downstream),
        hops: tree.hops,
    }
}
