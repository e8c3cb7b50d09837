/* Leaves a packet to the kernel's forwarding cache only while that is seen to work.
 *
 * What the cache forwards passes the firewall, which may drop it or rewrite its source. So now and
 * then the program moves a packet itself, and lets the cache have it too. The cache's copies are
 * dropped on egress, and prove those outputs that they reach as packets of the same flow.
 */
#pragma once

#include "packet.h"

/* Between trials. It is also how long a new firewall rule can harm a flow. */
#define TRIAL_INTERVAL_NS (SECOND / 4)

enum cache_use { BYPASS_CACHE, TRY_CACHE, TRUST_CACHE };

__noinline int cache_use(const struct packet *p, struct flow_state *state, const struct rule *rule,
			 __u32 outputs)
{
	/* Connection tracking would keep a fragment until its datagram is whole. */
	if (!p || !state || !rule || p->fragment)
		return BYPASS_CACHE;
	if (rule->cached_input != p->interface + 1 || rule->cached_outputs != outputs)
		return BYPASS_CACHE;
	if (outputs && !is_within(p->now, state->last_trial, TRIAL_INTERVAL_NS)) {
		state->last_trial = p->now;
		state->proven = 0;
		return TRY_CACHE;
	}
	return outputs & ~state->proven ? BYPASS_CACHE : TRUST_CACHE;
}

static __always_inline void prove_output(const struct flow *flow, const struct interface *interface)
{
	struct flow_state *state = bpf_map_lookup_elem(&flows, flow);

	if (state)
		state->proven |= 1 << interface->id % MAX_INTERFACES;
}
