//! A LAN behind this node, in one address family: who listens on it, and who is its gateway.

mod election;
pub mod message;
mod packet;
mod querier;
mod reporters;

use std::net::IpAddr;
use std::time::Duration;

pub use election::Election;
pub use querier::{MAX_GROUPS, MAX_SOURCES, Querier};
pub use reporters::{Reporters, Suspicion};

use self::message::Message;
use self::packet::{ADVERTISEMENT_INTERVAL, Packet};
use crate::config::LanKeys;
use crate::host::Mac;
use crate::protocol::{Bucket, Time};

/// Hosts that are asked for their groups in a second, and the time for which that may be saved up.
const GREETINGS_PER_SECOND: u32 = 50;
const GREETING_BURST: Duration = Duration::from_secs(2);

pub struct Lan {
    pub querier: Querier,
    pub election: Election,
    pub reporters: Reporters,
    address: IpAddr,
    keys: LanKeys,
    next_advertisement: Time,
    greetings: Bucket,
}

impl Lan {
    pub fn new(now: Time, address: IpAddr, mac: Mac, keys: LanKeys) -> Self {
        Self {
            querier: Querier::new(now, address, keys),
            election: Election::new(now, address, mac),
            reporters: Reporters::default(),
            address,
            keys,
            next_advertisement: now,
            greetings: Bucket::default(),
        }
    }

    pub fn configure(
        &mut self,
        now: Time,
        address: IpAddr,
        mac: Mac,
        keys: LanKeys,
        has_mesh: bool,
    ) {
        (self.address, self.keys) = (address, keys);
        self.querier.configure(now, address, keys);
        self.election.configure(now, address, mac, has_mesh);
    }

    pub fn next_deadline(&self) -> Time {
        let machines = self
            .querier
            .next_deadline()
            .min(self.election.next_deadline());
        machines.min(self.next_advertisement)
    }

    /// Returns how many of its records a full table refused.
    pub fn handle_message(&mut self, now: Time, sender: IpAddr, message: &Message) -> u64 {
        match message {
            Message::Query(query) => self.querier.handle_query(now, sender, query),
            Message::Report(records) => {
                let refused = (records.iter()).filter(|r| !self.querier.handle_record(now, r));
                return refused.count() as u64;
            }
            Message::Other => {}
        }
        0
    }

    /// A host may just have come, and with it a whole switch. Gives the query to send to that host.
    pub fn greet(&mut self, now: Time) -> Option<Vec<u8>> {
        self.election.hurry(now);
        let may = self
            .greetings
            .take(now, GREETINGS_PER_SECOND, GREETING_BURST);
        may.then(|| packet::query(self.address, &self.querier.quick_query()).1)
    }

    /// The IGMP or MLD packets that are due.
    pub fn due_packets(&mut self, now: Time) -> Vec<Packet> {
        let mut packets = Vec::new();
        if now >= self.next_advertisement {
            self.next_advertisement = now + ADVERTISEMENT_INTERVAL;
            packets.push(packet::advertisement(
                self.address,
                self.keys.query_interval,
            ));
        }
        let queries = self.querier.handle_timer(now);
        packets.extend(queries.iter().map(|q| packet::query(self.address, q)));
        packets
    }
}
