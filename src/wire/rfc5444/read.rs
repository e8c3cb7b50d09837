//! Reads packets in place. Compressed addresses are expanded only when they are asked for.

use std::net::IpAddr;

use super::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("malformed packet: {0}")]
pub struct Malformed(pub &'static str);

#[derive(Debug, Clone, Copy)]
struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or(Malformed("it ends early"))
    }

    fn u8(&mut self) -> Result<u8, Malformed> {
        Ok(self.take(1)?[0])
    }

    fn u16(&mut self) -> Result<u16, Malformed> {
        Ok(u16::from_be_bytes([self.u8()?, self.u8()?]))
    }

    fn when<T>(
        &mut self,
        flag: u8,
        read: fn(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Option<T>, Malformed> {
        (flag != 0).then(|| read(self)).transpose()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tlv<'a> {
    pub kind: u8,
    pub extension: u8,
    pub value: &'a [u8],
    /// The first and last address that it applies to.
    indexes: (usize, usize),
    multivalue: bool,
}

impl<'a> Tlv<'a> {
    /// `addresses` is the size of the address block that the TLV follows, if it follows one.
    fn read(cursor: &mut Cursor<'a>, addresses: Option<usize>) -> Result<Self, Malformed> {
        let (kind, flags) = (cursor.u8()?, cursor.u8()?);
        let extension = cursor.when(flags & HAS_EXTENSION, Cursor::u8)?.unwrap_or(0);
        let last = addresses.map_or(0, |count| count - 1);
        let indexes = match (flags & (HAS_ONE_INDEX | HAS_TWO_INDEXES), addresses) {
            (0, _) => (0, last),
            (HAS_ONE_INDEX, Some(_)) => cursor.u8().map(|index| (index.into(), index.into()))?,
            (HAS_TWO_INDEXES, Some(_)) => (cursor.u8()?.into(), cursor.u8()?.into()),
            _ => return Err(Malformed("a TLV has index flags that it must not have")),
        };
        if indexes.0 > indexes.1 || indexes.1 > last {
            return Err(Malformed("a TLV's indexes are outside its address block"));
        }
        let length = match (flags & HAS_VALUE != 0, flags & HAS_LONG_LENGTH != 0) {
            (false, false) => 0,
            (true, false) => cursor.u8()?.into(),
            (true, true) => cursor.u16()?.into(),
            (false, true) => return Err(Malformed("a TLV has a length but no value")),
        };
        let multivalue = flags & IS_MULTIVALUE != 0;
        if multivalue && length % (indexes.1 - indexes.0 + 1) != 0 {
            return Err(Malformed(
                "a TLV's value does not divide among its addresses",
            ));
        }
        Ok(Self {
            kind,
            extension,
            value: cursor.take(length)?,
            indexes,
            multivalue,
        })
    }

    fn value_at(&self, index: usize) -> &'a [u8] {
        if !self.multivalue {
            return self.value;
        }
        let size = self.value.len() / (self.indexes.1 - self.indexes.0 + 1);
        &self.value[(index - self.indexes.0) * size..][..size]
    }
}

/// The TLVs of a block that has been checked.
#[derive(Debug, Clone, Copy)]
pub struct Tlvs<'a> {
    rest: Cursor<'a>,
    addresses: Option<usize>,
}

impl<'a> Tlvs<'a> {
    fn read(cursor: &mut Cursor<'a>, addresses: Option<usize>) -> Result<Self, Malformed> {
        let length = cursor.u16()?;
        let block = Cursor(cursor.take(length.into())?);
        let mut check = block;
        while !check.0.is_empty() {
            Tlv::read(&mut check, addresses)?;
        }
        Ok(Self {
            rest: block,
            addresses,
        })
    }
}

impl<'a> Iterator for Tlvs<'a> {
    type Item = Tlv<'a>;
    fn next(&mut self) -> Option<Tlv<'a>> {
        Tlv::read(&mut self.rest, self.addresses).ok()
    }
}

#[derive(Debug, Clone, Copy)]
pub struct AddressBlock<'a> {
    pub count: usize,
    address_length: usize,
    head: &'a [u8],
    /// Empty for a tail of zeros.
    tail: &'a [u8],
    mids: &'a [u8],
    pub tlvs: Tlvs<'a>,
}

impl<'a> AddressBlock<'a> {
    fn read(cursor: &mut Cursor<'a>, address_length: usize) -> Result<Self, Malformed> {
        let (count, flags) = (usize::from(cursor.u8()?), cursor.u8()?);
        if count == 0 {
            return Err(Malformed("an address block is empty"));
        }
        let head_length = cursor.when(flags & HAS_HEAD, Cursor::u8)?.unwrap_or(0);
        let head = cursor.take(head_length.into())?;
        let (tail_length, tail) = match flags & (HAS_FULL_TAIL | HAS_ZERO_TAIL) {
            0 => (0, &[][..]),
            HAS_ZERO_TAIL => (cursor.u8()?.into(), &[][..]),
            HAS_FULL_TAIL => {
                let length = usize::from(cursor.u8()?);
                (length, cursor.take(length)?)
            }
            _ => return Err(Malformed("an address block has two tails")),
        };
        let mid_length = address_length.checked_sub(head.len() + tail_length);
        let mids = cursor.take(
            count * mid_length.ok_or(Malformed("head and tail are longer than an address"))?,
        )?;
        let prefixes = match flags & (HAS_ONE_PREFIX | HAS_MANY_PREFIXES) {
            0 => 0,
            HAS_ONE_PREFIX => 1,
            HAS_MANY_PREFIXES => count,
            _ => return Err(Malformed("an address block has two kinds of prefix length")),
        };
        if cursor
            .take(prefixes)?
            .iter()
            .any(|&bits| usize::from(bits) > 8 * address_length)
        {
            return Err(Malformed("a prefix is longer than its address"));
        }
        Ok(Self {
            count,
            address_length,
            head,
            tail,
            mids,
            tlvs: Tlvs::read(cursor, Some(count))?,
        })
    }

    /// `None` if the block holds something other than IP addresses. `index` is below `count`.
    pub fn address(&self, index: usize) -> Option<IpAddr> {
        let mid_length = self.mids.len() / self.count;
        let parts = self
            .head
            .iter()
            .chain(&self.mids[index * mid_length..][..mid_length])
            .chain(self.tail);
        let mut octets = [0; 16];
        octets
            .iter_mut()
            .zip(parts)
            .for_each(|(octet, part)| *octet = *part);
        ip_address(&octets[..self.address_length])
    }
}

fn ip_address(octets: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(octets)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from))
        .ok()
}

#[derive(Debug, Clone)]
pub struct Message<'a> {
    pub header: Header,
    pub tlvs: Tlvs<'a>,
    pub blocks: Vec<AddressBlock<'a>>,
}

impl<'a> Message<'a> {
    /// Each address that has the given TLV, with its value.
    pub fn addresses_with(
        &self,
        kind: u8,
        extension: u8,
    ) -> impl Iterator<Item = (IpAddr, &'a [u8])> {
        self.blocks.iter().flat_map(move |block| {
            let tlvs = block
                .tlvs
                .filter(move |tlv| (tlv.kind, tlv.extension) == (kind, extension));
            tlvs.flat_map(move |tlv| {
                (tlv.indexes.0..=tlv.indexes.1)
                    .map_while(move |index| Some((block.address(index)?, tlv.value_at(index))))
            })
        })
    }
}

/// A message whose type and size are known, and whose body has not been looked at.
#[derive(Debug, Clone, Copy)]
pub struct Envelope<'a> {
    pub kind: u8,
    flags: u8,
    body: &'a [u8],
}

impl<'a> Envelope<'a> {
    fn read(cursor: &mut Cursor<'a>) -> Result<Self, Malformed> {
        let (kind, flags, size) = (cursor.u8()?, cursor.u8()?, cursor.u16()?);
        let body = size
            .checked_sub(4)
            .ok_or(Malformed("a message is smaller than its header"))?;
        Ok(Self {
            kind,
            flags,
            body: cursor.take(body.into())?,
        })
    }

    pub fn address_length(&self) -> usize {
        usize::from(self.flags & 0x0f) + 1
    }

    pub fn open(&self) -> Result<Message<'a>, Malformed> {
        let mut cursor = Cursor(self.body);
        let originator_length = if self.flags & HAS_ORIGINATOR == 0 {
            0
        } else {
            self.address_length()
        };
        let header = Header {
            kind: self.kind,
            originator: ip_address(cursor.take(originator_length)?),
            hop_limit: cursor.when(self.flags & HAS_HOP_LIMIT, Cursor::u8)?,
            hop_count: cursor.when(self.flags & HAS_HOP_COUNT, Cursor::u8)?,
            sequence: cursor.when(self.flags & HAS_SEQUENCE, Cursor::u16)?,
        };
        let tlvs = Tlvs::read(&mut cursor, None)?;
        let mut blocks = Vec::new();
        while !cursor.0.is_empty() {
            blocks.push(AddressBlock::read(&mut cursor, self.address_length())?);
        }
        Ok(Message {
            header,
            tlvs,
            blocks,
        })
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    pub tlvs: Tlvs<'a>,
    /// This and the messages are as they were sent.
    pub header: &'a [u8],
    pub body: &'a [u8],
}

impl<'a> Packet<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut cursor = Cursor(bytes);
        let flags = cursor.u8()?;
        if flags >> 4 != 0 {
            return Err(Malformed("its version is not 0"));
        }
        cursor.when(flags & PACKET_HAS_SEQUENCE, Cursor::u16)?;
        let tlvs = cursor.when(flags & PACKET_HAS_TLVS, |cursor| Tlvs::read(cursor, None))?;
        Ok(Self {
            tlvs: tlvs.unwrap_or(Tlvs {
                rest: Cursor(&[]),
                addresses: None,
            }),
            header: &bytes[..bytes.len() - cursor.0.len()],
            body: cursor.0,
        })
    }

    /// Ends after the first error, since the next message cannot be found.
    pub fn envelopes(&self) -> impl Iterator<Item = Result<Envelope<'a>, Malformed>> + use<'a> {
        let mut cursor = Cursor(self.body);
        std::iter::from_fn(move || {
            (!cursor.0.is_empty())
                .then(|| Envelope::read(&mut cursor).inspect_err(|_| cursor.0 = &[]))
        })
    }
}
