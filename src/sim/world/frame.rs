//! What a frame carries, and its way from a host to a card and back. Either engine's cards use it.

use super::World;
use super::packet::{ip_length, link};
use crate::model::Packet;
use crate::protocol::Family;
use crate::sim::{Nanos, NodeId};

// The first byte of a body that is with ns-3.
const DATA: u8 = 0;
const CONTROL_V4: u8 = 4;
const CONTROL_V6: u8 = 6;

pub enum Body {
    Data(Packet),
    Control(Family, Vec<u8>),
}

impl Body {
    pub fn is_control(&self) -> bool {
        matches!(self, Self::Control(..))
    }

    /// That of its IP packet.
    pub fn length(&self) -> usize {
        match self {
            Self::Data(packet) => packet.length.into(),
            Self::Control(family, bytes) => ip_length(bytes.len(), *family),
        }
    }

    /// They take less room than the IP packet would.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (kind, bytes) = match self {
            Self::Data(packet) => (DATA, bytemuck::bytes_of(packet)),
            Self::Control(Family::V4, bytes) => (CONTROL_V4, &bytes[..]),
            Self::Control(Family::V6, bytes) => (CONTROL_V6, &bytes[..]),
        };
        [&[kind], bytes].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        match bytes.split_first()? {
            (&DATA, packet) => bytemuck::try_pod_read_unaligned(packet)
                .ok()
                .map(Self::Data),
            (&CONTROL_V4, bytes) => Some(Self::Control(Family::V4, bytes.to_vec())),
            (&CONTROL_V6, bytes) => Some(Self::Control(Family::V6, bytes.to_vec())),
            _ => None,
        }
    }
}

/// How a frame came to a card.
#[derive(Clone, Copy)]
pub struct Hearing {
    pub sender: NodeId,
    pub is_unicast: bool,
}

impl World<'_> {
    pub(super) fn queue_control(&mut self, node: NodeId, family: Family, bytes: Vec<u8>) {
        self.queue(node, Body::Control(family, bytes), None);
    }

    pub(super) fn queue(&mut self, node: NodeId, body: Body, to: Option<NodeId>) {
        match &mut self.ns3 {
            Some(cards) => cards.queue(node, &body, to),
            None => self.queue_at_station(node, body, to),
        }
    }

    /// A card has begun to send it.
    pub(super) fn count_frame(
        &mut self,
        node: NodeId,
        body: &Body,
        is_unicast: bool,
        airtime: Nanos,
    ) {
        let class = match body {
            Body::Data(_) => &mut self.tally.data,
            Body::Control(family, bytes) => {
                if let Some(capture) = &mut self.capture {
                    capture.add(self.now, link(node, *family).address, bytes);
                }
                &mut self.tally.control
            }
        };
        class.add(body.length(), airtime);
        self.tally.unicast_frames += u64::from(is_unicast);
    }

    /// The card of `node` has received it, with a signal of this `level`.
    pub(super) fn pass_up(&mut self, node: NodeId, body: &Body, hearing: Hearing, level: f64) {
        if body.is_control() {
            self.hosts[node].learn(hearing.sender);
        }
        if self.uses_readings {
            self.hosts[node].note_signal(hearing.sender, level);
        }
        match body {
            Body::Data(packet) => self.receive_data(node, *packet, hearing),
            Body::Control(family, bytes) => {
                self.receive_control(node, hearing.sender, *family, bytes);
            }
        }
    }
}
