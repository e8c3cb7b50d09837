//! Keeps node-disjoint paths in reserve, and packets while a break is mended (Yang and Cao's NCR-ODMRP).

use std::net::IpAddr;

use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Commit, Duty, Join, Observer, Repair, Step};
use crate::protocol::engines::odmrp::{Candidate, Context, Route};
use crate::protocol::{Link, RepairRule, RouteView, Time};
use crate::wire::JoinReply;

pub const BACKUP: Mechanism<dyn Repair> = Mechanism {
    duty: |_| Some(Box::new(PrepareBackupPath)),
    ..Mechanism::when(
        |settings| settings.repair.contains(&RepairRule::Backup),
        |_| Box::<Backup>::default(),
    )
};

#[derive(Default)]
struct Backup {
    /// The last hops of this round's backup paths, best first.
    backups: Vec<Link>,
    /// Packets are kept until then, for a downstream neighbour that is lost.
    hold_until: Option<Time>,
}

/// The best copies whose paths share no relay with the primary path or with each other.
fn disjoint_paths(cx: &Context<'_>, primary: &Candidate) -> Vec<(Link, Vec<IpAddr>)> {
    let originator = cx.route().session.originator;
    let relays = |candidate: &Candidate| -> Vec<IpAddr> {
        let path = candidate.query.path.iter().copied();
        path.filter(|node| *node != originator).collect()
    };
    let mut others: Vec<&Candidate> = (cx.route().round.candidates.iter())
        .filter(|one| one.link != primary.link && cx.is_usable(one))
        .collect();
    others.sort_by_key(|one| cx.rank(one));
    let mut taken = relays(primary);
    let mut paths = Vec::new();
    for other in others {
        let relays = relays(other);
        if !other.query.path.is_empty() && relays.iter().all(|node| !taken.contains(node)) {
            taken.extend(relays);
            paths.push((other.link, other.query.path.clone()));
        }
    }
    paths.truncate(usize::from(cx.node.settings.ncr.paths) - 1);
    paths
}

fn send_backup_reply(cx: &mut Context<'_>, link: Link, path: Vec<IpAddr>) {
    // The source has nothing to prepare.
    if path.len() > 1 {
        let reply = JoinReply {
            next_hop: Some(link.address),
            backup: true,
            path,
            ..JoinReply::new(cx.route().session)
        };
        cx.node.stats.replies_sent += 1;
        cx.node.send(link.interface, reply);
    }
}

impl Observer for Backup {
    fn on_round(&mut self, _cx: &mut Context<'_>) {
        self.backups.clear();
    }

    /// Once a receiver has chosen its primary path, it replies along the backups too.
    fn on_commit(&mut self, cx: &mut Context<'_>, commit: Commit) {
        let primary = cx.route().chosen();
        let Some(primary) = primary.filter(|_| commit.is_first && cx.is_member()) else {
            return;
        };
        for (link, path) in disjoint_paths(cx, primary) {
            self.backups.push(link);
            send_backup_reply(cx, link, path);
        }
    }

    fn on_join(&mut self, _cx: &mut Context<'_>, _join: &Join<'_>) -> bool {
        self.hold_until = None;
        false
    }

    fn next_deadline(&self) -> Option<Time> {
        self.hold_until
    }

    fn on_timer(&mut self, _cx: &mut Context<'_>) -> Option<Step> {
        self.hold_until = None;
        None
    }

    fn describe(&self, route: &Route, view: &mut RouteView) {
        let spare = (self.backups.iter()).filter(|link| Some(**link) != route.upstream);
        let paths = spare.filter_map(|link| Some(route.candidate(*link)?.query.path.clone()));
        view.paths.extend(paths.filter(|path| !path.is_empty()));
    }
}

impl Repair for Backup {
    fn replace_upstream(&mut self, cx: &mut Context<'_>) -> bool {
        let mut backups = (self.backups.iter()).filter_map(|link| cx.route().candidate(*link));
        let Some(link) = backups.find(|one| cx.is_usable(one)).map(|one| one.link) else {
            return false;
        };
        cx.node.stats.repairs += 1;
        cx.move_to(link);
        true
    }

    /// If it was the last, the flow's packets wait for another.
    fn on_downstream_lost(&mut self, cx: &Context<'_>) {
        if cx.route().downstream.is_empty() {
            self.hold_until = Some(cx.node.now + cx.node.settings.ncr.hold_time);
        }
    }

    fn holds_packets(&self, now: Time) -> bool {
        self.hold_until.is_some_and(|until| until > now)
    }
}

/// A node on a backup path takes the path's previous node as its upstream, unless it already
/// relays by another.
struct PrepareBackupPath;

impl Observer for PrepareBackupPath {}

impl Duty for PrepareBackupPath {
    fn takes_reply(&mut self, cx: &mut Context<'_>, from: Link, reply: &JoinReply) -> bool {
        if reply.backup
            && cx.is_for_us(from, reply)
            && reply.session == cx.route().session
            && let [before_us @ .., _] = &reply.path[..]
            && let Some(link) = link_to(cx, before_us.last())
            && cx.prefer(link)
        {
            send_backup_reply(cx, link, before_us.to_vec());
        }
        reply.backup
    }
}

/// The usable link over which `router`'s copy of the query came.
fn link_to(cx: &Context<'_>, router: Option<&IpAddr>) -> Option<Link> {
    let mut candidates = cx.route().round.candidates.iter();
    let copy = candidates.find(|one| router.is_some() && one.query.path.last() == router)?;
    cx.is_usable(copy).then_some(copy.link)
}
