//! Join Query: flooded by a source to build the way back to it.

use std::net::IpAddr;
use std::time::Duration;

use super::branch::Branch;
use super::fields::{Role, Session};
use super::rfc5444::{Malformed, Message};

const MEMBERSHIP_TIME: u8 = 128;
const TRIGGERED: u8 = 129;
const UNFILTERED: u8 = 130;
const WANTS_COUNTS: u8 = 131;
const FUZZY_POLICY: u8 = 132;
const PREVIOUS_FORWARDERS: u8 = 133;
const BIT_RATE: u8 = 134;
const LOSS: u8 = 135;
const SPEED: u8 = 136;
const BATTERY: u8 = 137;
const NEW_FORWARDERS: u8 = 138;
const STABILITY: u8 = 139;
const BANDWIDTH: u8 = 140;
const COST: u8 = 141;
const HEAVY: u8 = 143;
const FORMING: u8 = 144;

/// Octets of unknown TLVs that a relay passes on.
const MAX_UNKNOWN: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct JoinQuery {
    pub session: Session,
    /// Zero as the originator sends it.
    pub hop_count: u8,
    pub hop_limit: u8,
    /// How long routes and forwarders last without another query.
    pub membership_time: Option<Duration>,
    /// Sent early, because a route broke.
    pub triggered: bool,
    /// Every node passes it on, whatever its filters say.
    pub unfiltered: bool,
    /// Receivers put their count of packets in the reply.
    pub wants_counts: bool,
    /// The flow sends more than the backbone may carry.
    pub heavy: bool,
    /// The flow has yet to leave the backbone at its source.
    pub forming: bool,
    pub fuzzy: Option<FuzzyFields>,
    /// FNCount: nodes on the path that are not forwarders yet.
    pub new_forwarders: Option<u8>,
    /// The product of the path's neighbour change ratios, where 65,535 is 1.
    pub stability: Option<u16>,
    /// What the flow needs, in kb/s.
    pub bandwidth: Option<u32>,
    /// What bringing the flow to the sender adds, in 256ths of a broadcast frame.
    pub cost: Option<u16>,
    pub branch: Option<Branch>,
    /// The last [`JoinQuery::MAX_PATH`] routers passed, the sender last. Empty if not recorded.
    pub path: Vec<IpAddr>,
    /// Type, type extension and value of the TLVs of later releases.
    pub unknown: Vec<(u8, u8, Vec<u8>)>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FuzzyFields {
    pub policy: u8,
    /// NOPFG: forwarders of the previous round that the query has passed.
    pub previous_forwarders: u8,
    /// This and the rest describe the last hop. In kb/s.
    pub bit_rate: Option<u32>,
    /// In percent.
    pub loss: Option<u8>,
    /// In dm/s.
    pub speed: Option<u16>,
    /// In percent.
    pub battery: Option<u8>,
}

impl JoinQuery {
    pub const KIND: u8 = 224;
    pub const MAX_PATH: usize = 24;

    pub fn new(session: Session, hop_limit: u8) -> Self {
        Self {
            session,
            hop_count: 0,
            hop_limit,
            membership_time: None,
            triggered: false,
            unfiltered: false,
            wants_counts: false,
            heavy: false,
            forming: false,
            fuzzy: None,
            new_forwarders: None,
            stability: None,
            bandwidth: None,
            cost: None,
            branch: None,
            path: Vec::new(),
            unknown: Vec::new(),
        }
    }

    /// This round's query, as if it had come the way that `earlier` did.
    pub fn by_way_of(&self, earlier: &Self) -> Self {
        Self {
            hop_count: earlier.hop_count,
            path: earlier.path.clone(),
            cost: earlier.cost,
            ..self.clone()
        }
    }

    /// Makes it the next node's copy of a query that came with `hop_limit`.
    pub fn pass_on(&mut self, hop_limit: u8) {
        self.hop_count = self.hop_count.saturating_add(1);
        self.hop_limit = hop_limit.saturating_sub(1);
        // It describes only the sender.
        self.branch = None;
    }

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let fuzzy = match message.field(FUZZY_POLICY)? {
            None => None,
            Some(policy) => Some(FuzzyFields {
                policy,
                previous_forwarders: message.field(PREVIOUS_FORWARDERS)?.unwrap_or(0),
                bit_rate: message.field(BIT_RATE)?,
                loss: message.field(LOSS)?,
                speed: message.field(SPEED)?,
                battery: message.field(BATTERY)?,
            }),
        };
        let mut octets = 0;
        let unknown = message
            .tlvs
            .filter(|tlv| tlv.extension != 0 || !(MEMBERSHIP_TIME..=FORMING).contains(&tlv.kind));
        let unknown = unknown.take_while(|tlv| {
            // Counting each as 16 octets or more also bounds how many there are.
            octets += (tlv.value.len() + 4).max(16);
            octets <= MAX_UNKNOWN
        });
        Ok(Self {
            session: Session::read(message)?,
            hop_count: message.header.hop_count.unwrap_or(0),
            hop_limit: message.header.hop_limit.unwrap_or(u8::MAX),
            membership_time: message.field(MEMBERSHIP_TIME)?,
            triggered: message.flag(TRIGGERED),
            unfiltered: message.flag(UNFILTERED),
            wants_counts: message.flag(WANTS_COUNTS),
            heavy: message.flag(HEAVY),
            forming: message.flag(FORMING),
            fuzzy,
            new_forwarders: message.field(NEW_FORWARDERS)?,
            stability: message.field(STABILITY)?,
            bandwidth: message.field(BANDWIDTH)?,
            cost: message.field(COST)?,
            branch: Branch::read(message)?,
            path: message.list(Role::Path, Self::MAX_PATH),
            unknown: unknown
                .map(|tlv| (tlv.kind, tlv.extension, tlv.value.to_vec()))
                .collect(),
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let mut writer = self
            .session
            .start(Self::KIND, Some(self.hop_limit), Some(self.hop_count));
        writer.field(MEMBERSHIP_TIME, self.membership_time);
        writer.flag(TRIGGERED, self.triggered);
        writer.flag(UNFILTERED, self.unfiltered);
        writer.flag(WANTS_COUNTS, self.wants_counts);
        if let Some(fuzzy) = self.fuzzy {
            writer.field(FUZZY_POLICY, Some(fuzzy.policy));
            writer.field(PREVIOUS_FORWARDERS, Some(fuzzy.previous_forwarders));
            writer.field(BIT_RATE, fuzzy.bit_rate);
            writer.field(LOSS, fuzzy.loss);
            writer.field(SPEED, fuzzy.speed);
            writer.field(BATTERY, fuzzy.battery);
        }
        writer.field(NEW_FORWARDERS, self.new_forwarders);
        writer.field(STABILITY, self.stability);
        writer.field(BANDWIDTH, self.bandwidth);
        writer.field(COST, self.cost);
        writer.flag(HEAVY, self.heavy);
        writer.flag(FORMING, self.forming);

        for (kind, extension, value) in &self.unknown {
            writer.tlv(*kind, *extension, value);
        }
        self.branch
            .iter()
            .for_each(|branch| branch.write(&mut writer));
        self.session.write_addresses(&mut writer);
        writer.list(Role::Path, &self.path);
        writer.finish()
    }
}
