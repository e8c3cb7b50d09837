/* Deals with packets that are too large for the interface that they leave on.
 *
 * The program cannot finish a checksum that the sender left to the card, and so cannot fragment. It
 * diverts such a packet to the daemon, which sends the fragments with MARK_FITTED.
 */
#pragma once

#include "ring.h"
#include "sieve.h"

/* Whether a marked packet has yet to be measured against the interface. */
static __always_inline bool may_not_fit(const struct __sk_buff *skb, const struct interface *interface)
{
	return interface->narrow && !(skb->priority & (MARK_ADDRESSED | MARK_SPENT));
}

/* Returns whether the packet has been dropped or given to the daemon. A packet that fits is
 * diverted too while one of its flow is with the daemon, or it would overtake that one.
 */
static __noinline int divert(struct __sk_buff *skb, const struct packet *p, const struct node *node,
			     const struct interface *interface)
{
	struct flow_state *state = bpf_map_lookup_elem(&flows, &p->flow);

	if (!state)
		return false;
	if (skb->priority & MARK_FITTED) {
		/* To the sieve, a fragment is another packet than its datagram. */
		remember(p, state, node);
		if (skb->priority & MARK_REJOINS)
			__sync_fetch_and_add(&state->diverted, -1);
		return false;
	}
	/* One that the daemon could not send never rejoins. */
	if (state->diverted && (__s64)(p->now - state->last_oversize) > (__s64)STALE_AFTER_NS)
		state->diverted = 0;
	if (length_on_link(skb, p) <= interface->mtu) {
		if (state->diverted <= 0)
			return false;
	} else if (p->v6 || p->headers.v4.frag_off & bpf_htons(V4_DONT_FRAGMENT)) {
		add_to(&state->too_big, p->segments);
		state->last_too_big = p->now;
		state->too_big_on = interface->id;
		return true;
	} else {
		state->last_oversize = p->now;
	}
	__sync_fetch_and_add(&state->diverted, 1);
	if (tell(skb, p, RECORD_DIVERTED, interface->id, NULL))
		__sync_fetch_and_add(&state->diverted, -1);
	return true;
}
