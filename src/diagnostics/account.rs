//! What one node says of itself in answer to a survey. On the wire it is CBOR (RFC 8949).
//!
//! Each struct is an array of its fields in the order of their numbers. A later release may add
//! optional fields at the end.

use std::net::IpAddr;

use minicbor::{Decode, Encode};

use crate::history::Cause;
use crate::wire::diagnostic::{Piece, Token};
use crate::wire::seal::Key;

const MAX_OCTETS: usize = Piece::MAX_COUNT * Piece::MAX_OCTETS;
/// In characters.
pub const MAX_NAME: usize = 64;
const MAX_SENTENCE: usize = 300;

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Account {
    /// Those on its mesh interfaces. The first is the one that it goes by.
    #[n(0)]
    pub addresses: Vec<IpAddr>,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub neighbors: Vec<Neighbor>,
    /// Some of the lists were too long, and have lost their ends.
    #[n(3)]
    pub is_cut: bool,
    /// For a map.
    #[n(4)]
    pub profile: Option<Profile>,
    /// These two are for a trace.
    #[n(5)]
    pub flows: Vec<Flow>,
    #[n(6)]
    pub faults: Vec<Fault>,
    /// For a trace of the past: the seconds that the node's record has of it. A release that keeps no
    /// history leaves this out, and tells of the present.
    #[n(7)]
    pub recalled_s: Option<u32>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Profile {
    #[n(0)]
    pub version: String,
    #[n(1)]
    pub variant: String,
    /// `None` for a node without a LAN.
    #[n(2)]
    pub serves_lan: Option<bool>,
    #[n(3)]
    pub is_on_backbone: bool,
    #[n(4)]
    pub listens_to: Vec<IpAddr>,
    #[n(5)]
    pub relays: Vec<IpAddr>,
    #[n(6)]
    pub battery_percent: Option<u8>,
    /// North and east, in `DEGREE`s.
    #[n(7)]
    pub position: Option<(i32, i32)>,
    /// The IDs of its keys. An earlier release leaves this and the next out.
    #[n(8)]
    pub keys: Option<Vec<u16>>,
    /// As `Settings::digest`.
    #[n(9)]
    pub settings: Option<[u32; 4]>,
}

impl Profile {
    /// A unit is about a centimetre.
    pub const DEGREE: f64 = 1e7;
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Neighbor {
    #[n(0)]
    pub address: IpAddr,
    /// Known if it was heard to pass the question on.
    #[n(1)]
    pub token: Option<Token>,
    #[n(2)]
    pub signal_dbm: Option<i8>,
    /// Of its frames, here.
    #[n(3)]
    pub loss_percent: Option<u8>,
    #[n(4)]
    pub flags: u8,
    /// Of this node's frames, as it reports.
    #[n(5)]
    pub loss_to_percent: Option<u8>,
}

impl Neighbor {
    pub const DOES_NOT_HEAR_US: u8 = 1;
    pub const DECLINES: u8 = 2;
    /// It is alive, and did not pass the question on.
    pub const IS_OLDER: u8 = 4;
    /// Too few frames were counted for the losses to be trusted.
    pub const IS_UNSURE: u8 = 8;
    /// It was in reach at the time that a trace asks about.
    pub const WAS_THERE: u8 = 16;
    /// It does not have this node's keys, so anyone may have made up its address.
    pub const IS_UNVERIFIED: u8 = 32;

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Flow {
    #[n(0)]
    pub source: IpAddr,
    /// The source is on this node or its LAN, and no other gateway speaks for it.
    #[n(1)]
    pub starts_here: bool,
    #[n(2)]
    pub received: Count,
    #[n(3)]
    pub sent: Count,
    /// The copies from each neighbour, by its place in `Account::neighbors`.
    #[n(4)]
    pub copies: Vec<(u16, Count)>,
    /// These two are of its last packet.
    #[n(5)]
    pub age_ms: Option<u32>,
    #[n(6)]
    pub ttl: Option<u8>,
    /// The packets that were repaired here, and those that were given up. `None` without repair.
    #[n(7)]
    pub repairs: Option<(u64, u64)>,
    #[n(8)]
    pub health: Option<Health>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct Health {
    /// These two are in parts of `Health::WHOLE` of its packets.
    #[n(0)]
    pub missing: u16,
    #[n(1)]
    pub dropped: u16,
    /// The percentage that it lacks, if it suffers here.
    #[n(2)]
    pub suffers: Option<u8>,
    /// What the node would blame for a loss. `None` for a cause of a later release.
    #[n(3)]
    pub cause: Option<Cause>,
}

impl Health {
    const WHOLE: f64 = 10_000.0;

    pub fn parts(share: f64) -> u16 {
        (share * Self::WHOLE).round() as u16
    }

    pub fn share(parts: u16) -> f64 {
        f64::from(parts) / Self::WHOLE
    }
}

/// Packets since the node first saw the flow, and those of them that came while the survey watched.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct Count {
    #[n(0)]
    pub total: u64,
    #[n(1)]
    pub recent: u64,
}

/// A finding of `why` that has a cure.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Fault {
    #[n(0)]
    pub code: String,
    #[n(1)]
    pub text: String,
    #[n(2)]
    pub cure: String,
    #[n(3)]
    pub source: Option<IpAddr>,
}

impl Account {
    /// For a trace of the past, drops what a release without history has told of the present.
    pub fn keep_to_the_past(&mut self) {
        if self.recalled_s.is_none() {
            (self.recalled_s, self.flows, self.faults) = (Some(0), Vec::new(), Vec::new());
            for neighbor in &mut self.neighbors {
                (neighbor.signal_dbm, neighbor.loss_percent) = (None, None);
            }
        }
    }

    /// Shortens the longest list until the whole fits in an answer.
    pub fn encode_to_fit(mut self) -> Vec<u8> {
        self.make_plain();
        loop {
            let bytes = minicbor::to_vec(&self).expect("a vector takes any bytes");
            if bytes.len() <= MAX_OCTETS {
                return bytes;
            }
            self.is_cut = true;
            self.shorten();
        }
    }

    fn shorten(&mut self) {
        fn size(list: &impl Encode<()>) -> usize {
            minicbor::to_vec(list).map_or(0, |bytes| bytes.len())
        }
        fn trim<T: Encode<()>>(list: &mut Vec<T>, largest: usize) {
            if size(list) >= largest {
                list.truncate(list.len() * 7 / 8);
            }
        }
        let mut none = Profile::default();
        let Profile {
            listens_to, relays, ..
        } = self.profile.as_mut().unwrap_or(&mut none);
        let sizes = [
            size(&self.addresses),
            size(&self.neighbors),
            size(&self.flows),
            size(&self.faults),
            size(listens_to),
            size(relays),
        ];
        let largest = sizes.into_iter().max().unwrap_or(0);
        trim(&mut self.addresses, largest);
        trim(&mut self.neighbors, largest);
        trim(&mut self.flows, largest);
        trim(&mut self.faults, largest);
        trim(listens_to, largest);
        trim(relays, largest);
    }

    /// `None` if it is malformed.
    pub fn decode_plain(bytes: &[u8]) -> Option<Self> {
        let mut account: Self = minicbor::decode(bytes).ok()?;
        account.make_plain();
        (!account.addresses.is_empty()).then_some(account)
    }

    /// Bounds every text, and leaves nothing in it that a terminal would obey.
    fn make_plain(&mut self) {
        make_plain(&mut self.name, MAX_NAME);
        if let Some(profile) = &mut self.profile {
            make_plain(&mut profile.version, MAX_NAME);
            make_plain(&mut profile.variant, MAX_NAME);
            profile
                .keys
                .iter_mut()
                .for_each(|keys| keys.truncate(Key::MAX));
        }
        for fault in &mut self.faults {
            make_plain(&mut fault.code, MAX_NAME);
            make_plain(&mut fault.text, MAX_SENTENCE);
            make_plain(&mut fault.cure, MAX_SENTENCE);
        }
    }
}

/// Whether a character breaks a line, changes the direction of writing, or steers a terminal.
pub fn is_steering(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn make_plain(text: &mut String, most: usize) {
    let plain = |one| {
        if is_steering(one) {
            char::REPLACEMENT_CHARACTER
        } else {
            one
        }
    };
    *text = text.chars().take(most).map(plain).collect();
}
