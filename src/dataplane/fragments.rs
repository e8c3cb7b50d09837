//! Splits an IPv4 packet that is too large for an interface (RFC 791 section 3.2).

use crate::checksum;

const LEAST_HEADER: usize = 20;
// Offsets in the header.
const LENGTH: usize = 2;
const FLAGS_AND_OFFSET: usize = 6;
const CHECKSUM: usize = 10;

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
/// A fragment's offset counts units of this many bytes.
const UNIT: usize = 8;

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
/// An option with this flag is in every fragment, and any other only in the first.
const COPIED: u8 = 0x80;

/// The packet in parts of at most `mtu` bytes. `None` if it is too large and may not be split.
pub fn fit(packet: Vec<u8>, mtu: usize) -> Option<Vec<Vec<u8>>> {
    if packet.len() <= mtu {
        return Some(vec![packet]);
    }
    let first = packet.first().filter(|&first| first >> 4 == 4)?;
    let (header, payload) = packet.split_at_checked(usize::from(first & 0xf) * 4)?;
    let field = header.get(..LEAST_HEADER)?[FLAGS_AND_OFFSET..].first_chunk()?;
    let flags = Some(u16::from_be_bytes(*field)).filter(|flags| flags & DONT_FRAGMENT == 0)?;
    let units = Some(mtu.checked_sub(header.len())? / UNIT).filter(|&units| units > 0)?;

    let later_header = without_uncopied_options(header);
    let parts = payload.chunks(units * UNIT);
    let last = parts.len().checked_sub(1)?;
    let fragment = |(nth, part): (usize, &[u8])| {
        let mut header = if nth == 0 { header } else { &later_header }.to_vec();
        let more = if nth < last { MORE_FRAGMENTS } else { 0 };
        let length = (header.len() + part.len()) as u16;
        let flags = flags.wrapping_add((nth * units) as u16) | more;
        header[LENGTH..][..2].copy_from_slice(&length.to_be_bytes());
        header[FLAGS_AND_OFFSET..][..2].copy_from_slice(&flags.to_be_bytes());
        checksum::fill(0, &mut header, CHECKSUM);
        [&header, part].concat()
    };
    Some(parts.enumerate().map(fragment).collect())
}

fn without_uncopied_options(header: &[u8]) -> Vec<u8> {
    let (mut header, mut at) = (header.to_vec(), LEAST_HEADER);
    while let [kind, length, ..] = header[at..]
        && kind != END_OF_OPTIONS
    {
        let length = if kind == NO_OPERATION { 1 } else { length };
        let end = header.len().min(at + usize::from(length.max(1)));
        if kind & COPIED == 0 {
            header[at..end].fill(NO_OPERATION);
        }
        at = end;
    }
    header
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// With a router alert, which is copied, and a recorded route, which is not.
    fn packet(flags: u16, payload: usize) -> Vec<u8> {
        let mut packet = vec![0; LEAST_HEADER];
        packet[0] = 0x47;
        packet[FLAGS_AND_OFFSET..][..2].copy_from_slice(&flags.to_be_bytes());
        packet.extend([0x94, 4, 0, 0, 7, 3, 4, 0]);
        packet.extend((0..payload).map(|nth| nth as u8));
        packet
    }

    #[test]
    fn a_fragment_is_split_again_and_keeps_its_place() {
        let whole = packet(MORE_FRAGMENTS | 100, 90);
        let parts = fit(whole.clone(), 71).unwrap();
        let word = |part: &[u8], at| u16::from_be_bytes([part[at], part[at + 1]]);
        let fields = (parts.iter()).map(|part| (word(part, LENGTH), word(part, FLAGS_AND_OFFSET)));
        let expected = [(68, 100), (68, 105), (38, 110)];
        assert!(fields.eq(expected.map(|(length, offset)| (length, MORE_FRAGMENTS | offset))));
        assert!((parts.iter()).all(|part| checksum::sum(0, &part[..28]) == 0xffff));
        assert_eq!(parts[0][20..28], whole[20..28]);
        assert_eq!(parts[1][20..28], [0x94, 4, 0, 0, 1, 1, 1, 0]);
        assert!((parts.iter().flat_map(|part| &part[28..])).eq(&whole[28..]));
    }

    #[test]
    fn a_packet_that_forbids_it_is_not_split() {
        assert_eq!(fit(packet(DONT_FRAGMENT, 90), 117), None);
        assert_eq!(fit(packet(DONT_FRAGMENT, 90), 118).unwrap().len(), 1);
    }

    proptest! {
        #[test]
        fn the_parts_of_any_packet_fit(
            mut packet in prop::collection::vec(prop_oneof![0..9u8, any::<u8>()], 1..200),
            words in 0..16u8,
            mtu in 0..100usize,
        ) {
            packet[0] = 0x40 | words;
            prop_assert!(fit(packet, mtu).iter().flatten().all(|part| part.len() <= mtu));
        }
    }
}
