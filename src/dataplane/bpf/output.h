/* Decides whether a packet goes out now, copies it to its outputs, and finishes each copy. */
#pragma once

#include "broadcast.h"
#include "budget.h"
#include "cache.h"
#include "repair.h"

/* What its gate does with a packet. One that is queued or held goes to the daemon. */
enum fate { CAPPED, DROPPED, PASSED, QUEUED, HELD };

__noinline int fate_at_gate(const struct packet *p, struct flow_state *state, const struct rule *rule)
{
	if (!p || !state || !rule)
		return DROPPED;
	bool relayed = state->origin == FROM_MESH;
	enum gate gate = relayed ? rule->relay_gate : rule->entry_gate;
	__s32 backlog = state->held - rule->released;
	struct charge charge = charge_of(p);

	if (gate == GATE_SHUT || !is_relayable(p))
		return DROPPED;
	/* It may have the stamp that was taken back from a refused one. */
	if (!relayed && !p->later_fragment && state->refused == charge.datagram)
		state->refused = 0;
	if (!relayed && rule->share_cost && over_share(p, state, rule, &charge))
		return CAPPED;
	if (rule->byte_cost && over_cap(p, state, rule, &charge)) {
		add_to(&state->capped, 1);
		state->last_capped = p->now;
		return CAPPED;
	}
	bool behind_held = backlog > 0 && p->now <= rule->drain_until;

	/* A relayed packet is charged after its second look, but takes none behind held packets. */
	if (rule->second_look && gate != GATE_HOLD && (!relayed || behind_held)) {
		if (gate == GATE_BUDGETED) {
			gate = backlog <= 0 && afford(state, &charge, p->now) ? GATE_OPEN : GATE_HOLD;
		} else if (!afford(state, &charge, p->now)) {
			refuse(state, &charge, p->now);
			return DROPPED;
		}
	}
	return gate != GATE_OPEN ? HELD : behind_held ? QUEUED : PASSED;
}

static __always_inline __u32 lowest_bit(__u32 set)
{
	__u32 bit = set & -set;

	return !!(bit & 0xaaaaaaaa) | !!(bit & 0xcccccccc) << 1 | !!(bit & 0xf0f0f0f0) << 2 |
	       !!(bit & 0xff00ff00) << 3 | !!(bit & 0xffff0000) << 4;
}

/* The ifindex of the first interface in a set. */
__noinline int first_of(const struct node *node, __u32 set)
{
	__u64 id = lowest_bit(set);

	asm volatile("" : "+r"(id));
	return node ? node->ifindex[id % MAX_INTERFACES] : 0;
}

static __noinline int clone_to(struct __sk_buff *skb, const struct node *node, __u32 outputs, __u32 marks)
{
	__u32 priority = skb->priority;

	skb->priority = MARK | marks;
	for (int i = 0; i < MAX_INTERFACES && outputs; i++, outputs &= outputs - 1)
		bpf_clone_redirect(skb, first_of(node, outputs), 0);
	skb->priority = priority;
	return 0;
}

/* The mark of a packet that goes in unicast frames in place of a broadcast, if this flow's do. */
static __always_inline __u32 unicast_mark(const struct rule *rule)
{
	return rule->unicast[0].used && !rule->second_look ? MARK_UNICAST : 0;
}

/* Whether the packet may go to the mesh now. If it must wait, the daemon gets a copy. */
static __always_inline bool pass_gate(struct __sk_buff *skb, const struct packet *p,
				      struct flow_state *state, const struct rule *rule,
				      const struct node *node)
{
	enum fate fate = fate_at_gate(p, state, rule);

	if (is_repairable(p, rule)) {
		bool relayed = state->origin == FROM_MESH;

		if (fate > (relayed ? CAPPED : DROPPED))
			keep(skb, p, state);
		else if (!relayed)
			take_back_stamp(p, state);
	}
	if (fate == PASSED && rule->pushes)
		clone_to(skb, node, rule->pushes, MARK_UNICAST | (state->origin == FROM_LOCAL ? 0 : MARK_DECREMENT));
	if (fate <= PASSED)
		return fate == PASSED;
	if ((__s32)(state->held - rule->released) < (__s32)node->held_limit &&
	    !tell(skb, p, RECORD_HELD, state->interface, state))
		return false;
	/* With no room to wait, a packet is better out of order than lost. */
	if (fate == HELD)
		count(COUNT_HOLD_OVERFLOW);
	return fate == QUEUED;
}

/* Linux delivers only on an interface where the group is joined, and copies come on any. A packet
 * that is handed over joins the end of the CPU's receive queue. While one is there, a packet that
 * came on the right interface must follow it, or it would be delivered first.
 *
 * Returns whether a clone has so taken the place of the packet on its own input.
 */
static __always_inline bool hand_over(struct __sk_buff *skb, struct packet *p, struct flow_state *state,
				      const struct node *node, __u32 joined, __u32 input)
{
	bool is_joined_here = joined & input;

	if (!joined || (is_joined_here && state->handed_over <= 0))
		return false;
	address_to_group(&p->headers, p->v6);
	bpf_skb_store_bytes(skb, 0, p->headers.eth.h_dest, ETH_ALEN, 0);
	skb->tc_index = HANDED_OVER;
	__sync_fetch_and_add(&state->handed_over, 1);

	bool is_lost = bpf_clone_redirect(skb, first_of(node, is_joined_here ? input : joined), BPF_F_INGRESS);

	if (is_lost)
		__sync_fetch_and_add(&state->handed_over, -1);
	skb->tc_index = 0;
	return is_joined_here && !is_lost;
}

/* Notes that a packet from hand_over() has come through the queue. */
static __noinline int take_over(struct __sk_buff *skb)
{
	bool v6 = skb->protocol == bpf_htons(ETH_P_IPV6);
	struct headers headers = {};
	struct flow flow;

	skb->tc_index = 0;
	if (!load_headers(skb, &headers, v6))
		return 0;
	read_flow(&headers, v6, &flow);

	struct flow_state *state = bpf_map_lookup_elem(&flows, &flow);

	if (state)
		__sync_fetch_and_add(&state->handed_over, -1);
	return 0;
}

/* A fair qdisc, like the Wi-Fi stack, keeps order only among packets with one hash. The kernel's
 * own hash would differ with each IPv6 stamp, and between a held packet and one that was not.
 */
static __always_inline void keep_in_one_queue(struct __sk_buff *skb, const struct flow *flow)
{
	bpf_set_hash(skb, hash_flow(flow, 0));
}

static __always_inline __u64 random_wait(__u32 least_us, __u32 jitter_us)
{
	return (least_us + ((__u64)bpf_get_prandom_u32() * jitter_us >> 32)) * MICROSECOND;
}

static __always_inline void pace(struct __sk_buff *skb, const struct flow *flow,
				 const struct rule *rule, __u32 marks)
{
	struct flow_state *state = bpf_map_lookup_elem(&flows, flow);

	if (!state)
		return;
	if (!(marks & MARK_ADDRESSED)) {
		__u64 departure = bpf_ktime_get_ns() + random_wait(rule->least_us, rule->jitter_us);

		if (departure > state->departure)
			state->departure = departure;
	}
	skb->tstamp = state->departure;
}

/* Copies the next of the rule's neighbours on this interface, from `start` on. Returns the place
 * after it, or zero if there is none.
 */
__noinline int next_neighbor(const struct rule *rule, __u32 interface, __u32 start, struct next_hop *found)
{
	if (!rule || !found)
		return 0;
	for (__u32 i = 0; i < MAX_UNICAST; i++) {
		if (i >= start && rule->unicast[i].used && rule->unicast[i].interface == interface) {
			*found = rule->unicast[i];
			return i + 1;
		}
	}
	return 0;
}

/* Addresses the frame to the rule's neighbours on this interface: clones for all but the last. */
static __noinline int address_to_neighbors(struct __sk_buff *skb, const struct rule *rule, __u32 interface,
					   __u32 marks)
{
	struct next_hop hop __attribute__((aligned(8))) = {};
	__u32 priority = skb->priority, place = 0;

	skb->priority = MARK | MARK_ADDRESSED | (marks & MARK_PACE);
	for (int i = 0; i < MAX_UNICAST && (place = next_neighbor(rule, interface, place, &hop)); i++) {
		if (i)
			bpf_clone_redirect(skb, skb->ifindex, 0);
		bpf_skb_store_bytes(skb, 0, hop.mac, ETH_ALEN, BPF_F_RECOMPUTE_CSUM);
	}
	skb->priority = priority;
	return 0;
}

/* Finishes a marked packet on the egress of one output. If this were inlined, egress's deepest chain of
 * calls would need more stack than Linux 6.1 allows.
 */
static __noinline int transmit(struct __sk_buff *skb, const struct interface *interface)
{
	bool v6 = skb->protocol == bpf_htons(ETH_P_IPV6);
	__u32 marks = skb->priority;
	struct headers headers = {};
	struct flow flow;

	if (!load_headers(skb, &headers, v6))
		return TC_ACT_STOLEN;
	read_flow(&headers, v6, &flow);
	if (marks & MARK_SPENT) {
		prove_output(&flow, interface);
		return TC_ACT_STOLEN;
	}
	if (interface->lan && is_standby(interface, v6, bpf_ktime_get_ns()))
		return TC_ACT_STOLEN;
	skb->priority = 0;
	/* The forwarding cache leaves the time of receipt here, which fq would take for a departure. */
	skb->tstamp = 0;
	if (!v6)
		readdress(skb, &headers, interface);
	if (!(marks & MARK_ADDRESSED)) {
		if (marks & MARK_DECREMENT)
			set_ttl(&headers, v6, (v6 ? headers.v6.hop_limit : headers.v4.ttl) - 1);
		address_to_group(&headers, v6);
		__builtin_memcpy(headers.eth.h_source, interface->mac, ETH_ALEN);
		if (bpf_skb_store_bytes(skb, 0, &headers.eth, ETH_HLEN + MUTABLE_BYTES,
					BPF_F_RECOMPUTE_CSUM))
			return TC_ACT_SHOT;
	}
	keep_in_one_queue(skb, &flow);
	if (!interface->paced)
		marks &= ~MARK_PACE;
	if (interface->lan || !(marks & (MARK_PACE | MARK_UNICAST)))
		return TC_ACT_UNSPEC;

	const struct rule *rule = rule_of(&flow);

	if (!rule)
		return TC_ACT_UNSPEC;
	if (marks & MARK_PACE)
		pace(skb, &flow, rule, marks);
	if (marks & MARK_UNICAST)
		address_to_neighbors(skb, rule, interface->id, marks);
	return TC_ACT_UNSPEC;
}
