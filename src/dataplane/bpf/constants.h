/* The numbers that the packet program shares with the daemon, which explains those that it owns.
 * A test in ../abi.rs reads this file and compares each one, so every value is a plain literal.
 */
#pragma once

#define MAX_INTERFACES 32
#define MAX_HOPS 8
#define MAX_UNICAST 8
#define MAX_SENDERS 256
#define MAX_WAITING 1024
#define MAX_BROADCAST_PORTS 64

#define SIEVE_MEMORY_NS 3000000000ULL
#define ENTRY_BURST_NS 250000000ULL
#define RELAY_BURST_NS 2000000000ULL
#define SHARE_BURST_NS 60000000ULL
#define BACKBONE_ENTRY_BURST_NS 500000000ULL
#define BACKBONE_RELAY_BURST_NS 1000000000ULL
#define STALE_AFTER_NS 1000000000ULL
#define LAP_NS 1000000ULL
#define LOST_AFTER_NS 250000000ULL
#define OLDEST_RELAYED_NS 500000000ULL
#define LONGEST_REPAIR_NS 7000000000ULL

#define OVERDRAFT 72000ULL
#define SPACER_BYTES 2399
#define LARGE_FRAME 800

#define RING_BYTES 524288
#define STORE_BYTES 1048576
#define START_STEP 64
#define LONGEST_GAP 512
#define TIMED_GAPS 16
#define NUMBER_BITS 12
#define OFFSET_BITS 13

#define SLICE_SHIFT 28
#define COUNTER_BITS_V4 12
#define COUNTER_BITS_V6 16
#define BYTE_COST_SHIFT 8

/* A control packet that starts with SEALED has octets of its HMAC at TAG_OFFSET. */
#define SEALED 0x04
#define TAG_OFFSET 27

/* Our packets carry MARK and these flags in skb->priority, from one hook to the next. */
#define MARK 0x6f646d00
#define MARK_DECREMENT 0x01 /* egress takes one from the TTL */
#define MARK_PACE 0x02
#define MARK_UNICAST 0x04 /* the rule names neighbours */
#define MARK_ADDRESSED 0x08 /* a finished copy, with its receiver's hardware address */
#define MARK_FITTED 0x40  /* the daemon has seen to it that it fits the MTU */
#define MARK_REJOINS 0x80 /* it is the last part of a diverted packet */

enum gate {
	GATE_SHUT = 0,
	GATE_HOLD = 1,
	GATE_OPEN = 2,
	GATE_BUDGETED = 3, /* open until a packet is over the budget, and holds from then on */
};

enum origin {
	FROM_NOWHERE = 0,
	FROM_MESH = 1,
	FROM_LOCAL = 2,
	FROM_LAN = 3,
};

/* Why a packet on a LAN did not enter the mesh. Zero if none has been set aside. */
enum aside {
	ASIDE_STANDBY = 1,
	ASIDE_OFF_SUBNET = 2,
};

enum record_kind {
	RECORD_FLOW = 0,
	RECORD_HELD = 1,
	RECORD_LOCAL_REPORT = 2,
	RECORD_LAN_MESSAGE = 3,
	RECORD_DIVERTED = 4,
	RECORD_CONTROL = 5,
	RECORD_CLAIM = 6,
	RECORD_NEWCOMER = 7,
	RECORD_SURPRISE = 8,
	RECORD_STIR = 9,
};

enum counter {
	COUNT_MALFORMED = 0,
	COUNT_FLOWS_REFUSED = 1,
	COUNT_HOLD_OVERFLOW = 2,
	COUNT_RING_FULL = 3,
	COUNT_WAIT_DROPPED = 4,
	COUNTERS = 5,
};
