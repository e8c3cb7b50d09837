//! Writes control packets as a pcap file of raw IP, each stamped with the time it went on the air.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use super::{Nanos, SECOND};
use crate::checksum;

/// Marks a file whose timestamps are in nanoseconds.
const MAGIC: u32 = 0xa1b2_3c4d;
const LINKTYPE_RAW: u32 = 101;
const UDP: u8 = 17;
/// RFC 5498.
const MANET_PORT: u16 = 269;
const MANET_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x6d);

pub struct Capture {
    /// Holds the first failure until `finish`.
    file: io::Result<BufWriter<File>>,
}

impl Capture {
    pub fn create(path: &Path) -> io::Result<Self> {
        let mut file = BufWriter::new(File::create(path)?);
        // The second word is version 2.4.
        let header = [MAGIC, 0x0004_0002, 0, 0, 65_535, LINKTYPE_RAW];
        file.write_all(header.map(u32::to_le_bytes).as_flattened())?;
        Ok(Self { file: Ok(file) })
    }

    pub(super) fn add(&mut self, time: Nanos, source: IpAddr, payload: &[u8]) {
        let Ok(file) = &mut self.file else { return };
        let packet = ip_packet(source, payload);
        let length = packet.len() as u32;
        let header = [
            (time / SECOND) as u32,
            (time % SECOND) as u32,
            length,
            length,
        ];
        let record = [header.map(u32::to_le_bytes).as_flattened(), &packet].concat();
        if let Err(error) = file.write_all(&record) {
            self.file = Err(error);
        }
    }

    pub fn finish(self) -> io::Result<()> {
        self.file?.flush()
    }
}

fn ip_packet(source: IpAddr, payload: &[u8]) -> Vec<u8> {
    let length = 8 + payload.len() as u16;
    let (destination, addresses) = match source {
        IpAddr::V4(source) => (
            Ipv4Addr::BROADCAST.into(),
            [source.octets(), Ipv4Addr::BROADCAST.octets()].concat(),
        ),
        IpAddr::V6(source) => (
            MANET_ROUTERS.into(),
            [source.octets(), MANET_ROUTERS.octets()].concat(),
        ),
    };
    let header = [MANET_PORT, MANET_PORT, length, 0].map(u16::to_be_bytes);
    let mut udp = [header.as_flattened(), payload].concat();
    let pseudo_header = checksum::pseudo_header(source, destination, UDP, udp.len());
    checksum::fill(pseudo_header, &mut udp, 6);

    if source.is_ipv6() {
        let [high, low] = length.to_be_bytes();
        return [&[0x60, 0, 0, 0, high, low, UDP, 1], &addresses[..], &udp].concat();
    }
    let [high, low] = (20 + length).to_be_bytes();
    let mut ip = [
        &[0x45, 0, high, low, 0, 0, 0, 0, 1, UDP, 0, 0],
        &addresses[..],
    ]
    .concat();
    let sum = !checksum::sum(0, &ip);
    ip[10..12].copy_from_slice(&sum.to_be_bytes());
    [ip, udp].concat()
}
