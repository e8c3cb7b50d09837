//! The packet TLVs that authenticate a packet: RFC 7182's ICV, and RFC 8967's counter and challenge.

use std::fmt;
use std::net::IpAddr;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use super::rfc5444::{Packet, packet_header, write_tlv};

const ICV: u8 = 5;
/// The ICV also covers the datagram's source address (RFC 7182 section 12.2.2).
const ICV_WITH_SOURCE: u8 = 2;
const SHA_256: u8 = 3;
const HMAC: u8 = 3;
const COUNTER: u8 = 224;
const CHALLENGE: u8 = 225;
const RESPONSE: u8 = 226;

/// What precedes the HMAC in an ICV's value: its two algorithms, and the key's identifier with its length.
type IcvHeader = [u8; 5];

/// A secret shared by the mesh.
#[derive(Clone)]
pub struct Key {
    header: IcvHeader,
    mac: Hmac<Sha256>,
}

impl Key {
    pub const LENGTH: usize = 32;
    /// How many a node may hold. Each adds 41 octets to every packet.
    pub const MAX: usize = 4;

    pub fn new(secret: &[u8; Self::LENGTH]) -> Self {
        let id = Sha256::new()
            .chain_update("odmrpd key id")
            .chain_update(secret)
            .finalize();
        let mac = Hmac::new_from_slice(secret).expect("HMAC takes a key of any length");
        Self {
            header: [SHA_256, HMAC, 2, id[0], id[1]],
            mac,
        }
    }

    /// The name that packets give the key, which is no secret.
    pub fn id(&self) -> String {
        Self::id_text(self.id_number())
    }

    pub fn id_number(&self) -> u16 {
        u16::from_be_bytes([self.header[3], self.header[4]])
    }

    pub fn id_text(number: u16) -> String {
        format!("{number:04x}")
    }

    /// The HMAC of the source address, the ICV's header, and the packet without its ICVs.
    fn over(&self, source: IpAddr, header: &[u8], body: &[u8]) -> Hmac<Sha256> {
        let mac = match source {
            IpAddr::V4(source) => self
                .mac
                .clone()
                .chain_update([4])
                .chain_update(source.octets()),
            IpAddr::V6(source) => self
                .mac
                .clone()
                .chain_update([16])
                .chain_update(source.octets()),
        };
        mac.chain_update(self.header)
            .chain_update(header)
            .chain_update(body)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// What shows an authentic packet to be fresh.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Seal {
    /// Drawn at random whenever the sender's counter starts again.
    pub index: u64,
    pub counter: u32,
    /// Asks the node whose packets have this index to echo this nonce.
    pub challenge: Option<(u64, u64)>,
    pub response: Option<u64>,
}

impl Seal {
    /// The most that a seal adds to a packet.
    pub fn overhead(keys: usize) -> usize {
        2 + 15 + 19 + 11 + 41 * keys
    }

    /// A packet of the messages in `body`, with an ICV for each key.
    pub fn write(&self, keys: &[Key], source: IpAddr, body: &[u8]) -> Vec<u8> {
        let mut tlvs = Vec::new();
        write_tlv(
            &mut tlvs,
            COUNTER,
            0,
            &[&self.index.to_be_bytes()[..], &self.counter.to_be_bytes()].concat(),
        );
        if let Some((index, nonce)) = self.challenge {
            write_tlv(
                &mut tlvs,
                CHALLENGE,
                0,
                [index.to_be_bytes(), nonce.to_be_bytes()].as_flattened(),
            );
        }
        if let Some(nonce) = self.response {
            write_tlv(&mut tlvs, RESPONSE, 0, &nonce.to_be_bytes());
        }
        let bare_header = packet_header(&tlvs);
        for key in keys {
            let tag = key.over(source, &bare_header, body).finalize().into_bytes();
            write_tlv(
                &mut tlvs,
                ICV,
                ICV_WITH_SOURCE,
                &[&key.header[..], &tag].concat(),
            );
        }
        [&packet_header(&tlvs), body].concat()
    }

    /// The packet's seal, if one of `keys` made it. Costs at most one HMAC a key.
    pub fn verify(packet: &Packet<'_>, keys: &[Key], source: IpAddr) -> Option<Self> {
        let icvs = packet
            .tlvs
            .filter(|tlv| (tlv.kind, tlv.extension) == (ICV, ICV_WITH_SOURCE));
        let mut others = Vec::new();
        let mut all = Vec::new();
        for tlv in packet.tlvs {
            write_tlv(&mut all, tlv.kind, tlv.extension, tlv.value);
            if tlv.kind != ICV {
                write_tlv(&mut others, tlv.kind, tlv.extension, tlv.value);
            }
        }
        // The HMAC is of the header as we would write it, so it has to have been written so.
        if packet_header(&all) != packet.header {
            return None;
        }
        let bare_header = packet_header(&others);
        let made = |key: &Key| {
            let tag = icvs
                .clone()
                .find_map(|icv| icv.value.strip_prefix(&key.header));
            tag.is_some_and(|tag| {
                key.over(source, &bare_header, packet.body)
                    .verify_slice(tag)
                    .is_ok()
            })
        };
        keys.iter().any(made).then(|| Self::read(packet))?
    }

    /// What the packet claims, unchecked.
    pub fn read(packet: &Packet<'_>) -> Option<Self> {
        let split = |kind: u8| -> Option<(u64, &[u8])> {
            let (first, rest) = { packet.tlvs }
                .find(|tlv| tlv.kind == kind)?
                .value
                .split_first_chunk()?;
            Some((u64::from_be_bytes(*first), rest))
        };
        let (index, counter) = split(COUNTER)?;
        Some(Self {
            index,
            counter: u32::from_be_bytes(*counter.first_chunk()?),
            challenge: split(CHALLENGE).and_then(|(index, nonce)| {
                Some((index, u64::from_be_bytes(*nonce.first_chunk()?)))
            }),
            response: split(RESPONSE).map(|(nonce, _)| nonce),
        })
    }
}
