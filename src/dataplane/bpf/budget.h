/* Keeps what a node sends on the backbone within its budgets: one for each flow, and one for all. */
#pragma once

#include "packet.h"

/* The time until which the budget of all flows is spent. */
MAP(total_spent, ARRAY, __u32, __u64, 1, 0);

/* Null while the router has given none. */
static __always_inline const struct backbone *backbone_of(__u32 v6)
{
	const struct backbone *backbone = bpf_map_lookup_elem(&backbones, &v6);

	return backbone && backbone->present ? backbone : NULL;
}

/* The IP lengths of the packet's segments, each of which repeats the headers. */
static __always_inline __u32 bytes_on_air(const struct packet *p)
{
	return p->length + (p->segments - 1) * (p->offset + UDP_HLEN);
}

/* Whether the budgets allow these frames. If so, they are charged. */
__noinline int afford(struct flow_state *state, __u32 v6, __u32 bytes, __u32 frames, __u64 now)
{
	__u32 zero = 0;
	const struct backbone *backbone = backbone_of(v6);
	__u64 *total = bpf_map_lookup_elem(&total_spent, &zero);

	if (!state || !backbone || !total)
		return true;
	__u64 burst = state->origin == FROM_MESH ? BACKBONE_RELAY_BURST_NS : BACKBONE_ENTRY_BURST_NS;
	__u64 size = bytes + (__u64)frames * backbone->overhead;

	if (*total > now + burst || state->budget_spent > now + burst)
		return false;
	*total = (*total > now ? *total : now) + size * backbone->total_cost;
	state->budget_spent =
		(state->budget_spent > now ? state->budget_spent : now) + size * backbone->flow_cost;
	return true;
}

static __always_inline bool afford_packet(const struct packet *p, struct flow_state *state)
{
	return afford(state, p->v6, bytes_on_air(p), p->segments, p->now);
}

/* Counts a packet that a budget drops. Returns false, for "it does not go". */
static __always_inline bool refuse(struct flow_state *state, __u32 segments, __u64 now)
{
	__sync_fetch_and_add(&state->over_budget, segments);
	state->last_over_budget = now;
	return false;
}
