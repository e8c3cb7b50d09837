/* Keeps a group within its rate cap, a flow within its share of an overloaded channel, and what a node sends on the backbone within its budgets: one for
 * each flow, and one for all.
 *
 * A datagram is of no use without all its fragments, so the first fragment decides for the rest.
 */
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

static __always_inline struct charge charge_of(const struct packet *p)
{
	return (struct charge){
		/* Each segment repeats the headers. */
		.bytes = p->length + (p->segments - 1) * (p->offset + UDP_HLEN),
		.segments = p->segments,
		.datagram = (p->identity >> 16 << 1 | 1) * p->fragment,
		.v6 = p->v6,
		.later_fragment = p->later_fragment,
	};
}

static __always_inline bool is_spoilt(const struct flow_state *state, const struct charge *charge)
{
	return charge->later_fragment && state->refused == charge->datagram;
}

/* Whether the group's rate cap drops the packet. If not, it is charged. */
__noinline int over_cap(const struct packet *p, struct flow_state *state, const struct rule *rule,
			const struct charge *charge)
{
	if (!p || !state || !rule || !charge)
		return false;
	struct address group = p->flow.group; /* Linux 6.1 wants a key on the stack */
	__u64 *paid_until = bpf_map_lookup_elem(&caps, &group);
	__u64 cost = rule->byte_cost * charge->bytes >> BYTE_COST_SHIFT;
	__u64 burst = (state->origin == FROM_MESH ? RELAY_BURST_NS : ENTRY_BURST_NS) +
		      (rule->byte_cost * OVERDRAFT * charge->later_fragment >> BYTE_COST_SHIFT);

	if (!paid_until) {
		cost += p->now;
		bpf_map_update_elem(&caps, &group, &cost, BPF_NOEXIST);
		return false;
	}
	if (*paid_until > p->now + burst || is_spoilt(state, charge)) {
		state->refused = charge->datagram ?: state->refused;
		return true;
	}
	*paid_until = (*paid_until > p->now ? *paid_until : p->now) + cost;
	return false;
}

/* Whether a packet that enters the mesh is beyond its flow's share. If so it is counted, and if not, charged. */
__noinline int over_share(const struct packet *p, struct flow_state *state, const struct rule *rule,
			  const struct charge *charge)
{
	if (!p || !state || !rule || !charge)
		return false;
	__u64 overdraft = rule->share_cost * OVERDRAFT * charge->later_fragment >> BYTE_COST_SHIFT;

	if (state->share_spent > p->now + SHARE_BURST_NS + overdraft || is_spoilt(state, charge)) {
		add_to(&state->shed, charge->segments);
		state->last_shed = p->now;
		state->refused = charge->datagram ?: state->refused;
		return true;
	}
	state->share_spent = (state->share_spent > p->now ? state->share_spent : p->now) +
			     (rule->share_cost * charge->bytes >> BYTE_COST_SHIFT);
	return false;
}

/* Whether the budgets allow these frames. If so, they are charged. */
__noinline int afford(struct flow_state *state, const struct charge *charge, __u64 now)
{
	if (!state || !charge)
		return true;
	__u32 zero = 0;
	const struct backbone *backbone = backbone_of(charge->v6);
	__u64 *total = bpf_map_lookup_elem(&total_spent, &zero);

	if (!backbone || !total)
		return true;
	__u64 limit = now + (state->origin == FROM_MESH ? BACKBONE_RELAY_BURST_NS : BACKBONE_ENTRY_BURST_NS);
	__u64 size = charge->bytes + (__u64)charge->segments * backbone->overhead;
	__u64 overdraft = OVERDRAFT * charge->later_fragment;

	if (*total > limit + overdraft * backbone->total_cost ||
	    state->budget_spent > limit + overdraft * backbone->flow_cost || is_spoilt(state, charge))
		return false;
	*total = (*total > now ? *total : now) + size * backbone->total_cost;
	state->budget_spent =
		(state->budget_spent > now ? state->budget_spent : now) + size * backbone->flow_cost;
	return true;
}

/* Counts a packet that a budget drops. Returns false, for "it does not go". */
static __always_inline bool refuse(struct flow_state *state, const struct charge *charge, __u64 now)
{
	add_to(&state->over_budget, charge->segments);
	state->last_over_budget = now;
	state->refused = charge->datagram ?: state->refused;
	return false;
}
