//! The Internet checksum (RFC 1071).

use std::net::IpAddr;

/// The ones' complement sum of `start` and `bytes`. Data with a right checksum sums to `0xffff`.
pub fn sum(start: u16, bytes: &[u8]) -> u16 {
    bytes.chunks(2).fold(start, |sum, pair| {
        let word = u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
        let (low, carry) = sum.overflowing_add(word);
        low + u16::from(carry)
    })
}

/// The sum of the pseudo-header that UDP and ICMPv6 checksums cover.
pub fn pseudo_header(source: IpAddr, destination: IpAddr, protocol: u8, length: usize) -> u16 {
    let add = |start, address| match address {
        IpAddr::V4(address) => sum(start, &address.octets()),
        IpAddr::V6(address) => sum(start, &address.octets()),
    };
    let addresses = add(add(protocol.into(), source), destination);
    sum(addresses, &(length as u32).to_be_bytes())
}

/// Writes the checksum of `bytes` into its field at `offset`.
pub fn fill(start: u16, bytes: &mut [u8], offset: usize) {
    bytes[offset..offset + 2].fill(0);
    // UDP takes zero to mean no checksum, and the two zeros verify alike.
    let checksum = Some(!sum(start, bytes)).filter(|&checksum| checksum != 0);
    bytes[offset..offset + 2].copy_from_slice(&checksum.unwrap_or(0xffff).to_be_bytes());
}

#[cfg(test)]
mod tests {
    #[test]
    fn sums_the_example_of_rfc_1071() {
        let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(super::sum(0, &bytes), 0xddf2);
    }
}
