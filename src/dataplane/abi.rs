//! The layouts of `bpf/maps.h`, which explains the fields, and the numbers of `bpf/constants.h`.
//! Loading checks the layouts' sizes, and a test checks the numbers.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use bytemuck::{Pod, Zeroable};

use crate::host::Mac;
use crate::protocol::data_path::TIMED_GAPS;
use crate::protocol::{self, Flow, FlowCounters, Forwarding, Gate, InterfaceId, Place, Time};

macro_rules! shared {
    ($(struct $name:ident { $($field:ident: $type:ty,)+ })+) => {$(
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
        #[repr(C)]
        pub struct $name { $(pub $field: $type,)+ }

        // SAFETY: deriving bytemuck's `Pod` proves that it has no padding and that any bytes will do.
        unsafe impl aya::Pod for $name {}
    )+};
}

pub type Address = [u8; 16];
/// A hardware address and two zeros.
pub type WideMac = [u8; 8];

shared! {
    struct FlowKey {
        group: Address,
        source: Address,
    }
    struct Node {
        seed: u64,
        lease: u64,
        first_slice: u64,
        lans: u32,
        standby: u32,
        held_limit: u32,
        mroute: u32,
        ifindex: [u32; InterfaceId::LIMIT as usize],
        delay_line: u32,
        least_mtu: u32,
        bare: u32,
        line_is_timed: u32,
    }
    struct Interface {
        serving_until: [u64; 2],
        address: [Address; 2],
        gateway: [WideMac; 2],
        mac: Mac,
        id: u8,
        lan: u8,
        paced: u8,
        shared: u8,
        bare: u8,
        narrow: u8,
        mtu: u32,
        bridge: u32,
        leads: u32,
        broadcast: [u8; 4],
        padding: u32,
    }
    struct NextHop {
        mac: Mac,
        interface: u8,
        used: u8,
    }
    struct Rule {
        byte_cost: u64,
        share_cost: u64,
        drain_until: u64,
        mesh: u32,
        lans: u32,
        local: u32,
        cached_outputs: u32,
        least_us: u32,
        jitter_us: u32,
        released: u32,
        cached_input: u8,
        entry_gate: u8,
        relay_gate: u8,
        ttl: u8,
        deny: u8,
        transit: u8,
        second_look: u8,
        link_local: u8,
        entry_mesh: u32,
        unicast: [NextHop; Forwarding::MAX_UNICAST],
        needy: u64,
        repair_us: u32,
        pushes: u32,
    }
    struct Coverage {
        quarter: u64,
        half: u64,
        whole: u64,
    }
    struct Backbone {
        slots: u64,
        least_us: u32,
        jitter_us: u32,
        overhead: u32,
        flow_cost: u32,
        total_cost: u32,
        present: u32,
    }
    struct SenderKey {
        mac: Mac,
        interface: u8,
        v6: u8,
    }
    struct LinkFrames {
        broadcasts: [u32; 2],
        unicasts_received: u32,
        unicasts_sent: u32,
    }
    struct Sender {
        own: u64,
        reach: Coverage,
        least_us: u32,
        jitter_us: u32,
    }
    struct Look {
        due: u64,
        needy: u64,
        coverage: Coverage,
    }
    struct Charge {
        bytes: u32,
        segments: u32,
        datagram: u32,
        v6: u8,
        later_fragment: u8,
        padding: u16,
    }
    struct Waiter {
        lock: u32,
        ticket: u32,
        flow: FlowKey,
        came: u64,
        look: Look,
        charge: Charge,
        outputs: u32,
        mark: u32,
    }
    struct Hop {
        link: NextHop,
        copies: u64,
        last_copy: u64,
    }
    struct Span {
        from: u32,
        to: u32,
    }
    struct Gap {
        span: Span,
        before: u32,
        after: u32,
    }
    struct FlowState {
        packets: u64,
        bytes: u64,
        forwarded: u64,
        duplicates: u64,
        ttl_expired: u64,
        capped: u64,
        last_packet: u64,
        last_entered: u64,
        last_aside: u64,
        last_capped: u64,
        departure: u64,
        handed_over: i32,
        proven: u32,
        last_trial: u64,
        last_number: u32,
        numbered: u32,
        missing: u32,
        first_count: u16,
        next_count: u16,
        has_counts: u32,
        dscp: u16,
        protocol: u16,
        held: u32,
        stamps: u32,
        tickets: u32,
        served: u32,
        next: u32,
        last_kept: u32,
        advanced: u32,
        gap_count: u16,
        is_confirmed: u16,
        origin: u8,
        interface: u8,
        ttl: u8,
        aside: u8,
        announced: u8,
        repeats: u8,
        segmented: u8,
        home: u8,
        lateness: [u8; FlowCounters::MAX_HOPS],
        hops: [Hop; FlowCounters::MAX_HOPS],
        began: u64,
        too_big: u64,
        last_too_big: u64,
        last_oversize: u64,
        diverted: i32,
        too_big_on: u32,
        spared: u64,
        over_budget: u64,
        last_over_budget: u64,
        shed: u64,
        last_shed: u64,
        share_spent: u64,
        budget_spent: u64,
        first_seen: u64,
        last_due: u64,
        runner_up: u32,
        refused: u32,
        host: u64,
        host_identity: u64,
        contents: u64,
        contested: u64,
        echoes: u64,
        echo_mac: WideMac,
        gaps: [Gap; TIMED_GAPS],
    }
    struct Kept {
        flow: FlowKey,
        time: u64,
        sent_after: u64,
        span: Span,
        position: u32,
        previous: u32,
        length: u32,
        segment_size: u16,
        origin: u8,
        padding: u8,
    }
    struct Surprise {
        span: Span,
        expected: u32,
        is_late: u16,
        is_relayed: u16,
    }
    struct Neighbor {
        address: Address,
        interface: u64,
        tag: [u8; 8],
    }
    struct Record {
        flow: FlowKey,
        time: u64,
        mac: WideMac,
        ordinal: u32,
        length: u32,
        segment_size: u16,
        marks: u16,
        kind: u8,
        interface: u8,
        origin: u8,
        connected: u8,
    }
}

/// A stamp's slice of time lasts 2^28 ns, or 268 ms, so that its 16 slices outlast the sieve's memory.
pub const SLICE_SHIFT: u32 = 28;
/// The rest of the IPv4 ID or the IPv6 flow label counts packets, in this many bits.
pub const COUNTER_BITS_V4: u32 = 12;
pub const COUNTER_BITS_V6: u32 = 16;
/// `Rule::byte_cost` is in 1/2^8 ns, since at a gigabit a second a byte takes only 8 ns.
pub const BYTE_COST_SHIFT: u32 = 8;

/// Packets in the delay line. Each costs CPU time on every lap, and at 20 ms each these are more than
/// a radio can send.
pub const MAX_WAITING: usize = 1024;
/// A packet that has been in the delay line this long is dropped, well before any sieve forgets it.
pub const STALE_AFTER: Duration = Duration::from_secs(1);
/// A frame that has not come round the delay line for this long is lost: a busy CPU is seldom so late.
pub const LOST_AFTER: Duration = Duration::from_millis(250);
/// The time that a spacer takes, and the least that a packet takes to go round again.
pub const LAP: Duration = Duration::from_millis(1);
/// The length of a spacer. It is more than that of any Wi-Fi frame, and fits in one page of memory.
pub const SPACER_BYTES: usize = 2399;

/// The ring of recent packets. It holds 5 s of 1.6 Mb/s, or the default limit's 250 ms of 30 Mb/s.
pub const STORE_BYTES: usize = 1 << 20;

const SEALED: u8 = 0x04;
const TAG_OFFSET: usize = 27;

pub const GATE_SHUT: u8 = 0;
pub const GATE_HOLD: u8 = 1;
pub const GATE_OPEN: u8 = 2;
pub const GATE_BUDGETED: u8 = 3;

pub const FROM_NOWHERE: u8 = 0;
pub const FROM_MESH: u8 = 1;
pub const FROM_LOCAL: u8 = 2;
pub const FROM_LAN: u8 = 3;

pub const ASIDE_STANDBY: u8 = 1;
pub const ASIDE_OFF_SUBNET: u8 = 2;

pub const RECORD_FLOW: u8 = 0;
pub const RECORD_HELD: u8 = 1;
pub const RECORD_LOCAL_REPORT: u8 = 2;
pub const RECORD_LAN_MESSAGE: u8 = 3;
pub const RECORD_DIVERTED: u8 = 4;
pub const RECORD_CONTROL: u8 = 5;
pub const RECORD_CLAIM: u8 = 6;
pub const RECORD_NEWCOMER: u8 = 7;
pub const RECORD_SURPRISE: u8 = 8;
pub const RECORD_STIR: u8 = 9;

pub const MARK: u32 = 0x6f64_6d00;
pub const MARK_DECREMENT: u32 = 0x01;
pub const MARK_PACE: u32 = 0x02;
pub const MARK_UNICAST: u32 = 0x04;
pub const MARK_ADDRESSED: u32 = 0x08;
pub const MARK_FITTED: u32 = 0x40;
pub const MARK_REJOINS: u32 = 0x80;

/// Room for some 330 full-sized packets while the daemon is busy elsewhere.
pub const RING_BYTES: u32 = 1 << 19;

#[derive(Debug, Clone, Copy)]
pub enum Counter {
    Malformed,
    FlowsRefused,
    HoldOverflow,
    RingFull,
    WaitDropped,
    /// The first of those for each interface and family.
    Control,
}

pub fn address(address: IpAddr) -> Address {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}

pub fn widen([a, b, c, d, e, f]: Mac) -> WideMac {
    [a, b, c, d, e, f, 0, 0]
}

pub fn narrow([mac @ .., _, _]: WideMac) -> Mac {
    mac
}

/// The octets that tie a neighbour's entry to one sealed control packet, or zeros.
pub fn tag(packet: &[u8]) -> [u8; 8] {
    let sealed = packet.first() == Some(&SEALED);
    let tag = packet.get(TAG_OFFSET..).and_then(<[u8]>::first_chunk);
    tag.filter(|_| sealed).copied().unwrap_or_default()
}

pub fn micros(span: Duration) -> u32 {
    span.as_micros().try_into().unwrap_or(u32::MAX)
}

pub fn gate(gate: Gate) -> u8 {
    match gate {
        Gate::Shut => GATE_SHUT,
        Gate::Hold => GATE_HOLD,
        Gate::Open => GATE_OPEN,
    }
}

fn place(word: u32) -> Place {
    Place::from_bits(word >> (u32::BITS - Place::NUMBER_BITS - Place::OFFSET_BITS))
}

/// A place that may be unknown, as `FlowState::next` has it.
pub fn known_place(word: u32) -> Option<Place> {
    (word != 0).then(|| place(word))
}

impl From<Span> for protocol::Span {
    fn from(span: Span) -> Self {
        let [from, to] = [span.from, span.to].map(place);
        Self { from, to }
    }
}

impl From<Flow> for FlowKey {
    fn from(flow: Flow) -> Self {
        Self {
            group: address(flow.group),
            source: address(flow.source),
        }
    }
}

impl From<FlowKey> for Flow {
    fn from(key: FlowKey) -> Self {
        let (group, source) = (Ipv6Addr::from(key.group), Ipv6Addr::from(key.source));
        let group = group.to_canonical();
        // The source of an IPv6 packet may look like a mapped address.
        let source = match group {
            IpAddr::V4(_) => source.to_canonical(),
            IpAddr::V6(_) => source.into(),
        };
        Self { group, source }
    }
}

impl Rule {
    /// The gate as a packet finds it that is held, or comes behind a held one.
    pub fn gate(&self, origin: u8) -> Gate {
        match self.side(origin).0 {
            GATE_OPEN => Gate::Open,
            GATE_HOLD | GATE_BUDGETED => Gate::Hold,
            _ => Gate::Shut,
        }
    }

    /// The gate as a packet within the budget finds it while none is held.
    pub fn gate_when_clear(&self, origin: u8) -> Gate {
        match self.side(origin).0 {
            GATE_BUDGETED => Gate::Open,
            _ => self.gate(origin),
        }
    }

    pub fn mesh_outputs(&self, origin: u8) -> u32 {
        self.side(origin).1
    }

    fn side(&self, origin: u8) -> (u8, u32) {
        match origin {
            FROM_MESH => (self.relay_gate, self.mesh),
            _ => (self.entry_gate, self.entry_mesh),
        }
    }
}

impl FlowState {
    /// Whether any of its packets are in the delay line.
    pub fn has_waiters(&self, now: Time) -> bool {
        self.tickets != self.served && now - Time(self.first_seen) < LOST_AFTER
    }

    pub fn enters_here(&self) -> bool {
        [FROM_LOCAL, FROM_LAN].contains(&self.origin) && self.last_entered != 0
    }

    /// The count of the datagram after the furthest.
    pub fn next_count(&self) -> Option<u16> {
        match self.enters_here() {
            true => Some(self.stamps as u16),
            false => (self.has_counts != 0).then_some(self.next_count),
        }
    }

    /// When the program last saw any copy of any packet of the flow.
    pub fn last_seen(&self) -> u64 {
        let copies = self.hops.iter().map(|hop| hop.last_copy);
        copies.fold(self.last_packet.max(self.last_aside), u64::max)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::protocol::data_path::{
        BACKBONE_ENTRY_BURST, BACKBONE_RELAY_BURST, ENTRY_BURST, LONGEST_GAP, LONGEST_REPAIR,
        RELAY_BURST, SHARE_BURST, SIEVE_MEMORY, START_STEP,
    };

    /// Reads `#define NAME VALUE` or `NAME = VALUE,`.
    fn constant(line: &str) -> Option<(&str, u128)> {
        let (name, value) = match Vec::from_iter(line.split_whitespace())[..] {
            ["#define", name, value, ..] | [name, "=", value, ..] => (name, value),
            _ => return None,
        };
        let value = value.trim_end_matches([',', 'U', 'L']);
        let number = match value.strip_prefix("0x") {
            Some(hex) => u128::from_str_radix(hex, 16),
            None => value.parse(),
        };
        Some((name, number.expect(line)))
    }

    #[test]
    fn the_packet_program_has_the_daemon_s_constants() {
        macro_rules! same_names {
            ($($name:ident),+) => { [$((stringify!($name), $name as u128)),+] };
        }
        const MAX_BROADCAST_PORTS: usize = crate::protocol::BroadcastSettings::MAX;
        let same = same_names! {
            MAX_BROADCAST_PORTS, SLICE_SHIFT, COUNTER_BITS_V4, COUNTER_BITS_V6, BYTE_COST_SHIFT, SEALED, TAG_OFFSET, MAX_WAITING, SPACER_BYTES,
            MARK, MARK_DECREMENT, MARK_PACE, MARK_UNICAST, MARK_ADDRESSED, MARK_FITTED, MARK_REJOINS,
            GATE_SHUT, GATE_HOLD, GATE_OPEN, GATE_BUDGETED,
            FROM_NOWHERE, FROM_MESH, FROM_LOCAL, FROM_LAN, ASIDE_STANDBY, ASIDE_OFF_SUBNET,
            RECORD_FLOW, RECORD_HELD, RECORD_LOCAL_REPORT, RECORD_LAN_MESSAGE, RECORD_DIVERTED,
            RECORD_CONTROL, RECORD_CLAIM, RECORD_NEWCOMER, RECORD_SURPRISE, RECORD_STIR,
            STORE_BYTES, START_STEP, LONGEST_GAP, TIMED_GAPS
        };
        let renamed = [
            ("MAX_INTERFACES", InterfaceId::LIMIT.into()),
            ("LARGE_FRAME", crate::protocol::FrameSize::LARGE.into()),
            ("OVERDRAFT", crate::protocol::data_path::OVERDRAFT.into()),
            ("MAX_HOPS", FlowCounters::MAX_HOPS as u128),
            ("MAX_UNICAST", Forwarding::MAX_UNICAST as u128),
            ("SIEVE_MEMORY_NS", SIEVE_MEMORY.as_nanos()),
            ("SHARE_BURST_NS", SHARE_BURST.as_nanos()),
            ("ENTRY_BURST_NS", ENTRY_BURST.as_nanos()),
            ("RELAY_BURST_NS", RELAY_BURST.as_nanos()),
            ("BACKBONE_ENTRY_BURST_NS", BACKBONE_ENTRY_BURST.as_nanos()),
            ("BACKBONE_RELAY_BURST_NS", BACKBONE_RELAY_BURST.as_nanos()),
            ("STALE_AFTER_NS", STALE_AFTER.as_nanos()),
            ("LONGEST_REPAIR_NS", LONGEST_REPAIR.as_nanos()),
            (
                "OLDEST_RELAYED_NS",
                crate::protocol::data_path::OLDEST_RELAYED.as_nanos(),
            ),
            ("NUMBER_BITS", Place::NUMBER_BITS.into()),
            ("OFFSET_BITS", Place::OFFSET_BITS.into()),
            ("LAP_NS", LAP.as_nanos()),
            ("LOST_AFTER_NS", LOST_AFTER.as_nanos()),
            (
                "MAX_SENDERS",
                crate::protocol::Backbone::MAX_SENDERS as u128,
            ),
            ("COUNT_WAIT_DROPPED", Counter::WaitDropped as u128),
            ("COUNTERS", Counter::Control as u128),
            ("RING_BYTES", RING_BYTES.into()),
            ("COUNT_MALFORMED", Counter::Malformed as u128),
            ("COUNT_FLOWS_REFUSED", Counter::FlowsRefused as u128),
            ("COUNT_HOLD_OVERFLOW", Counter::HoldOverflow as u128),
            ("COUNT_RING_FULL", Counter::RingFull as u128),
        ];
        let in_c = include_str!("bpf/constants.h").lines().filter_map(constant);
        assert_eq!(
            BTreeMap::from_iter(in_c),
            BTreeMap::from_iter(same.into_iter().chain(renamed))
        );
    }
}
