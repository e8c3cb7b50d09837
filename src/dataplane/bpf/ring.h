/* Tells the daemon of new flows and of messages that no socket would get, and hands it packets to hold. */
#pragma once

#include "packet.h"

/* A reservation's size must be a constant, so records come in a few sizes, in bytes of IP packet. */
#define ROOM_TINY 128	   /* membership messages and sensor readings */
#define ROOM_SMALL 576	   /* what every IPv4 host must accept */
#define ROOM_ETHERNET 1504 /* an MTU of 1,500, rounded up to the ring's 8 bytes */
#define ROOM_JUMBO 9216
#define ROOM_LARGEST 65576 /* an IPv6 header and the longest payload, rounded up likewise */

/* A key that takes no stack. */
static volatile const __u32 only_ring;

static __always_inline void *current_ring(void)
{
	return bpf_map_lookup_elem(&rings, (const void *)&only_ring);
}

static __always_inline struct record *reserve(const __u32 room)
{
	void *ring = current_ring();

	return ring ? bpf_ringbuf_reserve(ring, sizeof(struct record) + room, 0) : NULL;
}

/* Returns whether the ring had room. */
static __always_inline bool output(struct record *record)
{
	void *ring = current_ring();

	return ring && !bpf_ringbuf_output(ring, record, sizeof(*record), 0);
}

static __always_inline int copy_to_ring(struct __sk_buff *skb, const struct record *head,
					struct flow_state *holder, const __u32 room)
{
	struct record *record = reserve(room);

	if (!record) {
		count(COUNT_RING_FULL);
		return -1;
	}
	*record = *head;
	if (!load(skb, ETH_HLEN, record + 1, head->length, room)) {
		bpf_ringbuf_discard(record, 0);
		return -1;
	}
	if (holder)
		record->ordinal = draw(&holder->held, 1) + 1;
	bpf_ringbuf_submit(record, 0);
	return 0;
}

/* Whether a record that anyone in earshot can cause may go. It must leave room for held packets. */
static __always_inline bool has_room_for_chatter(void)
{
	void *ring = current_ring();

	return ring && bpf_ringbuf_query(ring, BPF_RB_AVAIL_DATA) <= RING_BYTES / 2;
}

/* Sends a record with the packet. A held one gets the next ordinal. */
static __noinline int tell(struct __sk_buff *skb, const struct packet *p, __u32 kind, __u32 interface,
			   struct flow_state *holder)
{
	struct record head = {
		.flow = p->flow,
		.time = p->now,
		.mac = source_mac(p),
		.length = p->length,
		.segment_size = skb->gso_size,
		.marks = skb->priority & MARK_FLAGS,
		.kind = kind,
		.interface = interface,
		.origin = holder ? holder->origin : FROM_NOWHERE,
		.connected = is_connected(skb),
	};

	if ((kind == RECORD_LAN_MESSAGE || kind == RECORD_CONTROL) && !has_room_for_chatter()) {
		count(COUNT_RING_FULL);
		return -1;
	}
	if (head.length <= ROOM_TINY)
		return copy_to_ring(skb, &head, holder, ROOM_TINY);
	if (head.length <= ROOM_SMALL)
		return copy_to_ring(skb, &head, holder, ROOM_SMALL);
	if (head.length <= ROOM_ETHERNET)
		return copy_to_ring(skb, &head, holder, ROOM_ETHERNET);
	if (head.length <= ROOM_JUMBO)
		return copy_to_ring(skb, &head, holder, ROOM_JUMBO);
	return copy_to_ring(skb, &head, holder, ROOM_LARGEST);
}

/* The packet's flow, made if it is new. Null if the table is full. */
static __always_inline struct flow_state *state_of(const struct packet *p)
{
	struct flow_state *state = bpf_map_lookup_elem(&flows, &p->flow);
	__u32 zero = 0;

	if (state)
		return state;
	state = bpf_map_lookup_elem(&blank, &zero);
	if (state)
		bpf_map_update_elem(&flows, &p->flow, state, BPF_NOEXIST);
	state = bpf_map_lookup_elem(&flows, &p->flow);
	if (!state) {
		count(COUNT_FLOWS_REFUSED);
		return NULL;
	}
	state->began = p->now;
	state->stamps = bpf_get_prandom_u32() * START_STEP;
	return state;
}

/* Sends a record with no packet. Returns whether the ring had room. */
__noinline int notify(const struct packet *p, __u32 kind)
{
	if (!p)
		return false;
	struct record record = {
		.flow = p->flow,
		.time = p->now,
		.mac = source_mac(p),
		.kind = kind,
		.interface = p->interface,
	};

	if (output(&record))
		return true;
	count(COUNT_RING_FULL);
	return false;
}

/* Tells of a new flow, or wakes a dozing daemon. If the ring is full, the next packet tries again. */
__noinline int announce(const struct packet *p, struct flow_state *state)
{
	__u32 zero = 0, *is_dozing = bpf_map_lookup_elem(&dozing, &zero);

	if (state && !state->announced)
		state->announced = notify(p, RECORD_FLOW);
	else if (is_dozing && *is_dozing)
		*is_dozing = !notify(p, RECORD_STIR);
	return 0;
}
