//! The hosts that listen on a LAN, kept to find one whose address a sender elsewhere in the mesh has too.
//!
//! Such a host drops that sender's packets without a word. A host that has only moved to the other LAN looks
//! the same, until it is asked and does not answer.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::host::Mac;
use crate::protocol::Time;

const MAX_HOSTS: usize = 256;
/// A host answers a question within this long, and is asked again after the second.
const ANSWER: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_secs(10);
/// Packets that come so long after the answer are not the last ones of a host that has just moved here.
const STRAGGLERS: Duration = Duration::from_secs(1);

struct Host {
    mac: Mac,
    heard_at: Time,
    asked_at: Option<Time>,
}

#[derive(Default)]
pub struct Reporters(BTreeMap<IpAddr, Host>);

#[derive(Debug, PartialEq, Eq)]
pub enum Suspicion {
    Ask(Mac),
    Clash,
}

impl Reporters {
    pub fn hear(&mut self, now: Time, address: IpAddr, mac: Mac) {
        let asked_at = self.0.remove(&address).and_then(|old| old.asked_at);
        let oldest = self.0.iter().min_by_key(|(_, host)| host.heard_at);
        if let Some((&oldest, _)) = oldest.filter(|_| self.0.len() >= MAX_HOSTS) {
            self.0.remove(&oldest);
        }
        self.0.insert(
            address,
            Host {
                mac,
                heard_at: now,
                asked_at,
            },
        );
    }

    /// The mesh has brought a packet from `source`, lately at `last_packet`.
    pub fn judge(&mut self, now: Time, source: IpAddr, last_packet: Time) -> Option<Suspicion> {
        let host = self.0.get_mut(&source)?;
        match host.asked_at {
            Some(at) if host.heard_at < at && now - at > ANSWER => self.0.remove(&source).and(None),
            Some(at) if now - at < PAUSE => {
                let has_answered = (at..at + ANSWER).contains(&host.heard_at);
                (has_answered && last_packet > host.heard_at + STRAGGLERS)
                    .then_some(Suspicion::Clash)
            }
            _ if now - last_packet < ANSWER => {
                host.asked_at = Some(now);
                Some(Suspicion::Ask(host.mac))
            }
            _ => None,
        }
    }
}
