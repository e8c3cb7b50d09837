//! The receive offloads that merge UDP datagrams, through the `SIOCETHTOOL` request.
//!
//! The packet program would take a merged batch for one packet, and so not know its copies. Small
//! kernels often lack ethtool's netlink interface.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

/// As `ethtool -k` names them.
const MERGING: [&str; 2] = ["rx-gro-list", "rx-udp-gro-forwarding"];

// linux/ethtool.h
const GSSET_INFO: u32 = 0x37;
const GSTRINGS: u32 = 0x1b;
const GFEATURES: u32 = 0x3a;
const SFEATURES: u32 = 0x3b;
const SS_FEATURES: u32 = 4;
const NAME_WORDS: usize = 8;
/// A block of `GFEATURES` has four words for 32 features, and this one says which are active.
const BLOCK_WORDS: usize = 4;
const ACTIVE: usize = 2;
const BLOCK_FEATURES: usize = 32;

/// Those of the merging offloads that are on.
pub fn merging(interface: &str) -> io::Result<Vec<&'static str>> {
    let features = Features::of(interface)?;
    let blocks = features.blocks();
    let answer = features.ask(&[GFEATURES, blocks as u32], blocks * BLOCK_WORDS)?;
    let is_active = |bit: usize| {
        answer[bit / BLOCK_FEATURES * BLOCK_WORDS + ACTIVE] >> (bit % BLOCK_FEATURES) & 1 == 1
    };
    let is_on = |name: &&str| features.bit_of(name).is_some_and(is_active);
    Ok(MERGING.into_iter().filter(is_on).collect())
}

pub fn switch(interface: &str, names: &[&str], on: bool) -> io::Result<()> {
    let features = Features::of(interface)?;
    // Each block says which features to change, and to what.
    let mut blocks = vec![[0, 0]; features.blocks()];
    for bit in names.iter().filter_map(|name| features.bit_of(name)) {
        let [chosen, wanted] = &mut blocks[bit / BLOCK_FEATURES];
        *chosen |= 1 << (bit % BLOCK_FEATURES);
        *wanted |= u32::from(on) << (bit % BLOCK_FEATURES);
    }
    let request = [&[SFEATURES, blocks.len() as u32], blocks.as_flattened()].concat();
    features.ask(&request, 0).map(drop)
}

struct Features<'a> {
    socket: Socket,
    interface: &'a str,
    /// Padded with zeros, in the order of their bits.
    names: Vec<[u32; NAME_WORDS]>,
}

impl<'a> Features<'a> {
    fn of(interface: &'a str) -> io::Result<Self> {
        let mut features = Self {
            socket: Socket::new(Domain::IPV4, Type::DGRAM, None)?,
            interface,
            names: Vec::new(),
        };
        let [first, second]: [u32; 2] = bytemuck::cast(1u64 << SS_FEATURES);
        let count = features.ask(&[GSSET_INFO, 0, first, second], 1)?[0];
        let names = features.ask(&[GSTRINGS, SS_FEATURES, count], count as usize * NAME_WORDS)?;
        features.names = names.as_chunks().0.to_vec();
        Ok(features)
    }

    fn blocks(&self) -> usize {
        self.names.len().div_ceil(BLOCK_FEATURES)
    }

    fn bit_of(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|padded| {
            let mut parts = bytemuck::bytes_of(padded).split(|&byte| byte == 0);
            parts.next() == Some(name.as_bytes())
        })
    }

    /// Gives the words that the kernel writes after `request`. There must be `room` for them all.
    fn ask(&self, request: &[u32], room: usize) -> io::Result<Vec<u32>> {
        let mut buffer = [request, &vec![0; room]].concat();
        let mut call = libc::ifreq {
            ifr_name: [0; libc::IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru {
                ifru_data: buffer.as_mut_ptr().cast(),
            },
        };
        for (to, byte) in call.ifr_name.iter_mut().zip(self.interface.bytes()) {
            *to = byte as libc::c_char;
        }
        // SAFETY: each request gives the size of its answer, or takes that from the kernel's list of
        // features, which is fixed when it is built. `buffer` has that room, and outlives the call.
        let status =
            unsafe { libc::ioctl(self.socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut call) };
        nix::Error::result(status)?;
        Ok(buffer.split_off(request.len()))
    }
}
