//! Loads the packet program and opens its maps.

use std::io;
use std::net::Ipv6Addr;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use aya::maps::lpm_trie::Key;
use aya::maps::{Array, HashMap, LpmTrie, Map, MapData, MapError, PerCpuArray};
use aya::programs::{ProgramError, SchedClassifier};
use aya::{Ebpf, EbpfLoader};
use ipnet::IpNet;

use super::abi::{self, Address, Counter, FlowKey, FlowState, Interface, Neighbor, Node, Rule};
use super::error::{Error, cause};
use super::ring::Slot;
use super::store::Store;

#[cfg(target_endian = "little")]
static OBJECT: &[u8] = aya::include_bytes_aligned!("bpf/odmrpd.bpfel.o");
#[cfg(target_endian = "big")]
static OBJECT: &[u8] = aya::include_bytes_aligned!("bpf/odmrpd.bpfeb.o");

/// The router also has rules for flows that have yet to send here.
const RULES_PER_FLOW: u32 = 2;
const LOAD_ATTEMPTS: u32 = 5;

/// The descriptors of the filters for one device's two hooks.
#[derive(Clone, Copy)]
pub struct Filters {
    pub ingress: RawFd,
    pub egress: RawFd,
}

pub struct Program {
    /// Owns the descriptors below.
    _object: Ebpf,
    pub for_ports: Filters,
    pub for_delay_line: Filters,
    pub flows: HashMap<MapData, FlowKey, FlowState>,
    pub rules: HashMap<MapData, FlowKey, Rule>,
    pub groups: LpmTrie<MapData, Address, Rule>,
    pub settings: Array<MapData, Node>,
    pub interfaces: Array<MapData, Interface>,
    pub neighbors: HashMap<MapData, Neighbor, abi::WideMac>,
    /// The keys of these two sets are in network order.
    pub broadcast_ports: HashMap<MapData, [u8; 2], u8>,
    pub subnets: HashMap<MapData, [u8; 4], u8>,
    pub backbones: Array<MapData, abi::Backbone>,
    pub senders: HashMap<MapData, abi::SenderKey, abi::Sender>,
    pub link_frames: HashMap<MapData, abi::SenderKey, abi::LinkFrames>,
    pub waiters: HashMap<MapData, u32, abi::Waiter>,
    pub store: Store,
    pub dozing: Array<MapData, u32>,
    counters: PerCpuArray<MapData, u64>,
}

impl Program {
    /// Loads it with room for `flows` flows. The slot takes the ring for its records.
    pub fn load(flows: u32) -> Result<(Self, Slot), Error> {
        let mut object = EbpfLoader::new()
            .btf(None)
            .override_global("is_64_bit", &u32::from(usize::BITS == u64::BITS), true)
            .map_max_entries("flows", flows)
            .map_max_entries("rules", flows.saturating_mul(RULES_PER_FLOW))
            .load(OBJECT)
            .map_err(refused)?;
        let ring = take(&mut object, "rings")?;
        let program = Self {
            for_ports: Filters {
                ingress: load_hook(&mut object, "odmrpd_ingress")?,
                egress: load_hook(&mut object, "odmrpd_egress")?,
            },
            for_delay_line: Filters {
                ingress: load_hook(&mut object, "odmrpd_line_end")?,
                egress: load_hook(&mut object, "odmrpd_line_start")?,
            },
            flows: take(&mut object, "flows")?,
            rules: take(&mut object, "rules")?,
            groups: take(&mut object, "groups")?,
            settings: take(&mut object, "settings")?,
            interfaces: take(&mut object, "interfaces")?,
            neighbors: take(&mut object, "neighbors")?,
            broadcast_ports: take(&mut object, "broadcast_ports")?,
            subnets: take(&mut object, "subnets")?,
            backbones: take(&mut object, "backbones")?,
            senders: take(&mut object, "senders")?,
            link_frames: take(&mut object, "link_frames")?,
            waiters: take(&mut object, "waiters")?,
            store: Store::map(object.take_map("store"))?,
            dozing: take(&mut object, "dozing")?,
            counters: take(&mut object, "counters")?,
            _object: object,
        };
        trim_heap();
        Ok((program, ring))
    }

    pub fn counter(&self, counter: Counter) -> u64 {
        self.total(counter as u32).unwrap_or(0)
    }

    pub fn total(&self, place: u32) -> Option<u64> {
        Some(self.counters.get(&place, 0).ok()?.iter().sum())
    }
}

/// The key of a trie, in which IPv4 prefixes lie within ::ffff:0:0/96.
pub fn prefix(net: IpNet) -> Key<Address> {
    let length = Ipv6Addr::BITS as u8 - net.max_prefix_len() + net.prefix_len();
    Key::new(length.into(), abi::address(net.network()))
}

fn refused(error: impl std::error::Error + 'static) -> Error {
    tracing::debug!("{error}");
    Error::Load(cause(&error))
}

fn take<T: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> Result<T, Error> {
    let map = object.take_map(name).expect("the object has this map");
    Ok(map.try_into()?)
}

fn load_hook(object: &mut Ebpf, name: &str) -> Result<RawFd, Error> {
    let program = object.program_mut(name).expect("the object has this hook");
    let program: &mut SchedClassifier = program.try_into().map_err(refused)?;
    // The verifier gives up when a signal comes, and on a slow board it takes seconds.
    let is_interrupted = |outcome: &Result<(), ProgramError>| matches!(outcome, Err(ProgramError::LoadError { io_error, .. }) if io_error.kind() == io::ErrorKind::WouldBlock);
    let outcome = (1..LOAD_ATTEMPTS)
        .map(|_| program.load())
        .find(|outcome| !is_interrupted(outcome));
    outcome.unwrap_or_else(|| program.load()).map_err(refused)?;
    Ok(program.fd().map_err(refused)?.as_fd().as_raw_fd())
}

/// The loader reads the kernel's whole BTF, and glibc would keep those megabytes.
fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only returns free memory to the system.
    unsafe {
        libc::malloc_trim(0)
    };
}
