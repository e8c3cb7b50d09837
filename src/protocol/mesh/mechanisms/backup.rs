//! Keeps node-disjoint paths in reserve, and packets while a break is mended (Yang and Cao's NCR-ODMRP).

use std::net::IpAddr;

use crate::protocol::mesh::Context;
use crate::protocol::mesh::route::Candidate;
use crate::protocol::{Link, Repair};
use crate::wire::JoinReply;

impl Context<'_> {
    /// At a receiver, once its primary path is chosen: replies along the next best that share no node.
    pub fn prepare_backups(&mut self) {
        let Some(primary) = self
            .route
            .chosen()
            .filter(|_| self.repairs_by(Repair::Backup) && self.is_member())
        else {
            return;
        };
        let originator = self.route.session.originator;
        let relays = |candidate: &Candidate| -> Vec<IpAddr> {
            candidate
                .query
                .path
                .iter()
                .copied()
                .filter(|node| *node != originator)
                .collect()
        };
        let mut taken = relays(primary);
        let mut others: Vec<&Candidate> = self
            .route
            .round
            .candidates
            .iter()
            .filter(|c| c.link != primary.link && self.is_usable(c))
            .collect();
        others.sort_by_key(|candidate| self.rank(candidate));
        others.retain(|candidate| {
            let relays = relays(candidate);
            let is_disjoint =
                !candidate.query.path.is_empty() && relays.iter().all(|node| !taken.contains(node));
            if is_disjoint {
                taken.extend(relays);
            }
            is_disjoint
        });
        others.truncate(usize::from(self.node.settings.ncr.paths) - 1);
        let backups: Vec<(Link, Vec<IpAddr>)> = others
            .iter()
            .map(|candidate| (candidate.link, candidate.query.path.clone()))
            .collect();
        for (link, path) in backups {
            self.route.round.backups.push(link);
            self.send_backup_reply(link, path);
        }
    }

    fn send_backup_reply(&mut self, link: Link, path: Vec<IpAddr>) {
        // The source has nothing to prepare.
        if path.len() > 1 {
            self.node.stats.replies_sent += 1;
            self.node.send(
                link.interface,
                JoinReply {
                    next_hop: Some(link.address),
                    backup: true,
                    path,
                    ..JoinReply::new(self.route.session)
                },
            );
        }
    }

    /// Makes the path's previous node our upstream, unless we are already relaying by another.
    pub fn on_backup_reply(&mut self, reply: &JoinReply) {
        let Some((_, before_us)) = reply
            .path
            .split_last()
            .filter(|_| reply.session == self.route.session)
        else {
            return;
        };
        let previous = self
            .route
            .round
            .candidates
            .iter()
            .find(|c| !before_us.is_empty() && c.query.path.last() == before_us.last());
        if let Some(link) = previous
            .filter(|candidate| self.is_usable(candidate))
            .map(|candidate| candidate.link)
            && !self.route.round.committed
        {
            self.route.upstream = Some(link);
            self.send_backup_reply(link, before_us.to_vec());
        }
    }

    pub(super) fn take_backup(&mut self) -> bool {
        let is_usable = |link: &Link| {
            self.route
                .candidate(*link)
                .is_some_and(|candidate| self.is_usable(candidate))
        };
        let Some(link) = self.route.round.backups.iter().copied().find(is_usable) else {
            return false;
        };
        self.node.stats.repairs += 1;
        self.move_to(link);
        true
    }

    /// A downstream neighbour is lost. If it was the last, the flow's packets wait for another.
    pub fn hold_for_repair(&mut self) {
        if self.repairs_by(Repair::Backup) && self.route.downstream.is_empty() {
            self.route.hold_until = self.node.now + self.node.settings.ncr.hold_time;
        }
    }
}
