/* Keeps recent packets, so that the daemon can send them again, and reports those that come out of turn.
 *
 * src/protocol/api/repair.rs defines the terms, and ../store.rs reads the store.
 */
#pragma once

#include "ring.h"
#include "stamp.h"

#define OFFSET_SHIFT (32 - NUMBER_BITS - OFFSET_BITS)

/* A ring of packets, each behind a `struct kept`. The last one runs on past the ring's end. */
struct store {
	__u32 end; /* the position after the last packet */
	__u32 padding;
	__u8 bytes[STORE_BYTES + sizeof(struct kept) + ROOM_LARGEST];
};

MAP(store, ARRAY, __u32, struct store, 1, BPF_F_MMAPABLE);

static __always_inline struct span span_of(const struct packet *p)
{
	__u32 start = number_of(p) << NUMBER_SHIFT, from = start | p->fragment_offset << OFFSET_SHIFT;

	return (struct span){
		.from = from,
		.to = p->has_more ? from + ((p->length - p->offset) / 8 << OFFSET_SHIFT)
				  : start + (p->segments << NUMBER_SHIFT),
	};
}

static __always_inline bool is_repairable(const struct packet *p, const struct rule *rule)
{
	return rule->repair_us && is_stamped(p, rule);
}

static __always_inline bool is_relayable(const struct packet *p)
{
	return !p->is_late && p->age < TICKS(OLDEST_RELAYED_NS);
}

static __noinline int keep(struct __sk_buff *skb, const struct packet *p, struct flow_state *state)
{
	__u32 zero = 0;
	struct store *all = bpf_map_lookup_elem(&store, &zero);

	/* The segments of one IPv6 send cannot be asked for one by one. */
	if (!all || (p->v6 && p->segments > 1))
		return 0;
	__u32 position = draw(&all->end, (sizeof(struct kept) + p->length + 7) & ~7);
	struct kept *kept = (void *)&all->bytes[position & (STORE_BYTES - 8)];

	kept->flow = p->flow;
	kept->time = p->now;
	kept->sent_after = p->now - ((__u64)p->age << TICK_SHIFT);
	kept->span = span_of(p);
	kept->position = position;
	kept->previous = state->last_kept;
	kept->length = p->length;
	kept->segment_size = skb->gso_size;
	kept->origin = state->origin;
	if (state->origin != FROM_MESH)
		state->next = kept->span.to | PLACE_KNOWN;
	if (load(skb, ETH_HLEN, kept + 1, p->length, ROOM_LARGEST))
		state->last_kept = position;
	return 0;
}

/* For a packet that does not enter the mesh after all. Other nodes would ask for it if its number were
 * not used again.
 */
static __always_inline void take_back_stamp(const struct packet *p, struct flow_state *state)
{
	if (!p->later_fragment)
		__sync_fetch_and_add(&state->stamps, -p->segments);
}

__noinline int report_surprise(const struct packet *p, __u32 expected)
{
	if (!p || !has_room_for_chatter())
		return 0;
	struct record *record = reserve(sizeof(struct surprise));

	if (!record)
		return 0;
	*record = (struct record){
		.flow = p->flow,
		.time = p->now,
		.mac = source_mac(p),
		.length = sizeof(struct surprise),
		.kind = RECORD_SURPRISE,
		.interface = p->interface,
	};
	*(struct surprise *)(record + 1) = (struct surprise){ span_of(p), expected, p->is_late, is_relayable(p) };
	bpf_ringbuf_submit(record, 0);
	return 0;
}

/* Whether the packet at this place lies in one of the flow's gaps. If so, it is given its age.
 *
 * Beyond the limit, a gap counts only if its far side is confirmed. So one stray packet cannot stop a flow.
 */
__noinline int fills_gap(struct packet *p, const struct flow_state *state, __u32 place, __u32 limit)
{
	for (__u32 nth = 0; p && state && nth < TIMED_GAPS; nth++) {
		const struct gap *gap = &state->gaps[(state->gap_count - 1 - nth) % TIMED_GAPS];
		__s32 open = TICKS(p->now) - gap->after;

		if (place - gap->span.from >= gap->span.to - gap->span.from ||
		    open >= (__s32)(limit + TICKS(LONGEST_REPAIR_NS)))
			continue;
		bool is_sure = nth || state->is_confirmed;

		p->is_late = is_sure && open > (__s32)limit;
		if (is_sure || open <= (__s32)limit)
			p->age = TICKS(p->now) - gap->before + 1;
		return true;
	}
	return false;
}

/* Notes how far a new packet from the mesh takes its flow. */
__noinline int follow(struct packet *p, struct flow_state *state, __u32 limit_us)
{
	if (!p || !state)
		return 0;
	struct span span = span_of(p);
	__u32 expected = state->next, tick = TICKS(p->now);
	__u32 start = expected ? expected - PLACE_KNOWN : span.from & -(START_STEP << NUMBER_SHIFT);
	__s32 lead = span.from - start;

	if (expected && is_further_segment(p, state)) {
		state->next += 1 << NUMBER_SHIFT;
		return 0;
	}
	if (lead > 0 && lead <= LONGEST_GAP << NUMBER_SHIFT)
		state->gaps[state->gap_count++ % TIMED_GAPS] =
			(struct gap){ { start, span.from }, expected ? state->advanced : tick, tick };
	if (lead >= 0 || !fills_gap(p, state, span.from, TICKS((__u64)limit_us * MICROSECOND))) {
		state->next = span.to | PLACE_KNOWN;
		state->advanced = tick;
		state->is_confirmed = !lead;
	}
	if (lead || !expected)
		report_surprise(p, expected);
	return 0;
}
