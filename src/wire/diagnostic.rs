//! The messages that are not about routing: surveys of the mesh, pings and word of an address clash.
//!
//! They mean the same in either address family, so they name nodes by tokens and keep addresses in TLVs.

use std::net::{IpAddr, Ipv4Addr};

use super::rfc5444::{Envelope, Header, Malformed, Message, MessageWriter};

const QUESTION: u8 = 241;
const PIECE: u8 = 242;
const RECEIPT: u8 = 243;
const PING: u8 = 244;
const PONG: u8 = 245;
const CLASH: u8 = 246;

// The TLVs, of which each message has a few.
const SURVEY: u8 = 128;
const SENDER: u8 = 129;
const ADDRESSEE: u8 = 130;
const DEPTH: u8 = 131;
const DECLINES: u8 = 132;
const GROUP: u8 = 133;
const ADDRESS: u8 = 134;
const PIECE_IDS: u8 = 135;
const PIECES: u8 = 136;
const CONTENTS: u8 = 137;
const AGO: u8 = 138;

/// A random number by which a daemon is known while it runs. Two nodes may have one address.
pub type Token = u32;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Diagnostic {
    Question(Question),
    Piece(Piece),
    Receipt(Receipt),
    /// Asks one neighbour, or all, for a `Pong`.
    Ping {
        sender: Token,
        to: Option<Token>,
    },
    Pong {
        sender: Token,
        to: Token,
    },
    /// Two machines in the mesh use this address.
    Clash(IpAddr),
}

/// What a survey asks of each node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Map,
    Trace {
        group: IpAddr,
        source: Option<IpAddr>,
        /// It is about the minute whose middle was so many seconds ago. Nodes need no common clock for that.
        ago: Option<u32>,
    },
}

/// Floods a survey through the mesh.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Question {
    pub survey: u32,
    pub topic: Topic,
    pub sender: Token,
    /// The neighbour through which the sender answers. The node that asks has none.
    pub parent: Option<Token>,
    /// The sender's hops from the node that asks.
    pub depth: u8,
    /// The sender passes on others' answers, and gives none of its own.
    pub declines: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PieceId {
    /// The node whose answer it is part of.
    pub author: Token,
    pub index: u8,
    /// How many nodes have passed it on.
    pub hops: u8,
}

/// A part of one node's answer, on one hop of its way back.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Piece {
    pub survey: u32,
    pub to: Token,
    pub id: PieceId,
    /// How many the whole answer has.
    pub count: u8,
    pub contents: Vec<u8>,
}

/// Tells the neighbours that these pieces have come.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Receipt {
    pub survey: u32,
    pub pieces: Vec<PieceId>,
}

impl Piece {
    /// With the largest seal, a piece fits the least MTU of IPv6.
    pub const MAX_OCTETS: usize = 900;
    pub const MAX_COUNT: usize = 8;
}

impl Receipt {
    pub const MAX_PIECES: usize = 128;
}

impl PieceId {
    const OCTETS: usize = 6;

    fn read([a, b, c, d, index, hops]: [u8; Self::OCTETS]) -> Self {
        let author = Token::from_be_bytes([a, b, c, d]);
        Self {
            author,
            index,
            hops,
        }
    }

    fn octets(self) -> [u8; Self::OCTETS] {
        let [a, b, c, d] = self.author.to_be_bytes();
        [a, b, c, d, self.index, self.hops]
    }
}

impl Diagnostic {
    /// `None` for a message of another kind.
    pub fn read(envelope: &Envelope<'_>) -> Result<Option<Self>, Malformed> {
        if !(QUESTION..=CLASH).contains(&envelope.kind) {
            return Ok(None);
        }
        let message = &envelope.open()?;
        let number = |kind| required(message.field::<u32>(kind)?);
        Ok(Some(match envelope.kind {
            QUESTION => Self::Question(Question {
                survey: number(SURVEY)?,
                topic: read_topic(message)?,
                sender: number(SENDER)?,
                parent: message.field(ADDRESSEE)?,
                depth: required(message.field(DEPTH)?)?,
                declines: message.flag(DECLINES),
            }),
            PIECE => Self::Piece(read_piece(message)?),
            RECEIPT => Self::Receipt(Receipt {
                survey: number(SURVEY)?,
                pieces: piece_ids(message).take(Receipt::MAX_PIECES).collect(),
            }),
            PING => Self::Ping {
                sender: number(SENDER)?,
                to: message.field(ADDRESSEE)?,
            },
            PONG => Self::Pong {
                sender: number(SENDER)?,
                to: number(ADDRESSEE)?,
            },
            _ => Self::Clash(required(read_address(message, ADDRESS)?)?),
        }))
    }

    /// `like` is any address of the family that it is to travel in.
    pub fn write(&self, like: IpAddr) -> Vec<u8> {
        let kind = match self {
            Self::Question(_) => QUESTION,
            Self::Piece(_) => PIECE,
            Self::Receipt(_) => RECEIPT,
            Self::Ping { .. } => PING,
            Self::Pong { .. } => PONG,
            Self::Clash(_) => CLASH,
        };
        let header = Header {
            kind,
            ..Header::default()
        };
        let mut writer = MessageWriter::new(header, like);
        self.write_fields(&mut writer);
        writer.finish()
    }

    fn write_fields(&self, writer: &mut MessageWriter) {
        match self {
            Self::Question(question) => {
                writer.field(SURVEY, Some(question.survey));
                writer.field(SENDER, Some(question.sender));
                writer.field(ADDRESSEE, question.parent);
                writer.field(DEPTH, Some(question.depth));
                writer.flag(DECLINES, question.declines);
                if let Topic::Trace { group, source, ago } = question.topic {
                    writer.field(AGO, ago);
                    write_address(writer, GROUP, Some(group));
                    write_address(writer, ADDRESS, source);
                }
            }
            Self::Piece(piece) => {
                writer.field(SURVEY, Some(piece.survey));
                writer.field(ADDRESSEE, Some(piece.to));
                writer.tlv(PIECE_IDS, 0, &piece.id.octets());
                writer.field(PIECES, Some(piece.count));
                writer.tlv(CONTENTS, 0, &piece.contents);
            }
            Self::Receipt(receipt) => {
                writer.field(SURVEY, Some(receipt.survey));
                let ids = receipt.pieces.iter().flat_map(|id| id.octets());
                writer.tlv(PIECE_IDS, 0, &Vec::from_iter(ids));
            }
            &Self::Ping { sender, to } => {
                writer.field(SENDER, Some(sender));
                writer.field(ADDRESSEE, to);
            }
            &Self::Pong { sender, to } => {
                writer.field(SENDER, Some(sender));
                writer.field(ADDRESSEE, Some(to));
            }
            &Self::Clash(address) => write_address(writer, ADDRESS, Some(address)),
        }
    }
}

fn required<T>(value: Option<T>) -> Result<T, Malformed> {
    value.ok_or(Malformed("a message lacks a TLV that it must have"))
}

fn read_topic(message: &Message<'_>) -> Result<Topic, Malformed> {
    let (source, ago) = (read_address(message, ADDRESS)?, message.field(AGO)?);
    match read_address(message, GROUP)? {
        None => Ok(Topic::Map),
        Some(group) if group.is_multicast() || group == Ipv4Addr::BROADCAST => {
            Ok(Topic::Trace { group, source, ago })
        }
        Some(_) => Err(Malformed("a question's group is the wrong kind of address")),
    }
}

fn read_piece(message: &Message<'_>) -> Result<Piece, Malformed> {
    let id = required(piece_ids(message).next())?;
    let count: u8 = required(message.field(PIECES)?)?;
    let contents = required(message.value(CONTENTS))?;
    if id.index >= count
        || usize::from(count) > Piece::MAX_COUNT
        || contents.len() > Piece::MAX_OCTETS
    {
        return Err(Malformed(
            "a piece is too large, or is not one of its answer's",
        ));
    }
    Ok(Piece {
        survey: required(message.field(SURVEY)?)?,
        to: required(message.field(ADDRESSEE)?)?,
        id,
        count,
        contents: contents.to_vec(),
    })
}

fn piece_ids(message: &Message<'_>) -> impl Iterator<Item = PieceId> {
    let (ids, _) = message.value(PIECE_IDS).unwrap_or_default().as_chunks();
    ids.iter().copied().map(PieceId::read)
}

fn read_address(message: &Message<'_>, kind: u8) -> Result<Option<IpAddr>, Malformed> {
    let read = |octets: &[u8]| {
        let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
        v4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from))
    };
    let address = message.value(kind).map(read).transpose();
    address.map_err(|_| Malformed("an address has neither 4 nor 16 octets"))
}

fn write_address(writer: &mut MessageWriter, kind: u8, address: Option<IpAddr>) {
    match address {
        Some(IpAddr::V4(address)) => writer.tlv(kind, 0, &address.octets()),
        Some(IpAddr::V6(address)) => writer.tlv(kind, 0, &address.octets()),
        None => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::rfc5444::{Packet, packet_header};

    fn read_back(message: &Diagnostic, like: &str) -> Result<Option<Diagnostic>, Malformed> {
        let bytes = [packet_header(&[]), message.write(like.parse().unwrap())].concat();
        Diagnostic::read(&Packet::read(&bytes)?.envelopes().next().unwrap()?)
    }

    fn piece(index: u8, count: u8, octets: usize) -> Diagnostic {
        Diagnostic::Piece(Piece {
            survey: 1,
            to: 2,
            id: PieceId {
                author: 3,
                index,
                hops: 4,
            },
            count,
            contents: vec![5; octets],
        })
    }

    #[test]
    fn each_message_reads_back_in_either_family() {
        let (group, source) = ("ff15::1".parse().unwrap(), "10.0.0.1".parse().ok());
        let question = Question {
            survey: 1,
            topic: Topic::Trace {
                group,
                source,
                ago: Some(5),
            },
            sender: 2,
            parent: Some(3),
            depth: 4,
            declines: true,
        };
        let pieces = vec![
            PieceId {
                author: 3,
                index: 4,
                hops: 5
            };
            Receipt::MAX_PIECES
        ];
        for message in [
            Diagnostic::Question(Question {
                topic: Topic::Map,
                parent: None,
                ..question
            }),
            Diagnostic::Question(question),
            piece(7, 8, Piece::MAX_OCTETS),
            Diagnostic::Receipt(Receipt { survey: 1, pieces }),
            Diagnostic::Ping {
                sender: 1,
                to: None,
            },
            Diagnostic::Pong { sender: 1, to: 2 },
            Diagnostic::Clash(source.unwrap()),
        ] {
            for like in ["10.0.0.2", "fe80::2"] {
                assert_eq!(read_back(&message, like), Ok(Some(message.clone())));
            }
        }
    }

    #[test]
    fn a_piece_beyond_the_bounds_is_malformed() {
        for message in [
            piece(1, 1, 1),
            piece(0, 9, 1),
            piece(0, 1, Piece::MAX_OCTETS + 1),
        ] {
            assert!(read_back(&message, "10.0.0.2").is_err());
        }
    }
}
