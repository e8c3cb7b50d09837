/* Works out where a flow's source is, from where its packets are heard, and notices new hosts.
 *
 * An address says nothing of that: many LANs may have one subnet, and a host may move between them.
 */
#pragma once

#include "ring.h"
#include "sieve.h"

/* A flow must have been silent this long on one way into the node before it may come by another. */
#define HANDOVER_NS (SECOND / 2)
/* A host that has been silent this long may have been on another LAN meanwhile. */
#define HOST_ABSENCE_NS (10 * SECOND)

/* Whether the flow enters the mesh here, so that none of its packets should come from there. */
static __always_inline bool enters_here(const struct packet *p, const struct flow_state *state)
{
	/* The sieve does not know the pieces of a packet, which may come back after a long hold. */
	bool may_have_moved = state->origin != FROM_LOCAL && !p->fragment && !state->segmented;

	return is_within(p->now, state->last_entered, may_have_moved ? HANDOVER_NS : SIEVE_MEMORY_NS);
}

/* The LAN on which the source is heard first hand while another gateway serves it, as a set. */
static __always_inline __u32 home_of(const struct packet *p, const struct flow_state *state)
{
	bool is_home = state->aside == ASIDE_STANDBY && is_within(p->now, state->last_aside, SIEVE_MEMORY_NS);

	return is_home ? 1 << state->home % MAX_INTERFACES : 0;
}

__noinline int set_aside(const struct packet *p, struct flow_state *state, __u32 reason)
{
	if (!p || !state)
		return 0;
	if (state->origin == FROM_LAN && state->interface == p->interface)
		state->last_entered = 0;
	state->aside = reason;
	state->home = p->interface;
	state->last_aside = p->now;
	announce(p, state);
	return 0;
}

static __always_inline bool has_link_local_source(const struct packet *p)
{
	return p->v6 && (p->headers.words[4] & bpf_htons(0xffc0)) == bpf_htons(0xfe80);
}

/* An access point, or a bridge's port in hairpin mode, sends a frame back to where it came from. */
static __always_inline bool is_own_frame(const struct packet *p, const struct interface *interface)
{
	__u64 mac = 0;

	__builtin_memcpy(&mac, interface->mac, ETH_ALEN);
	return !interface->bare && source_mac(p) == mac;
}

/* Equal for two packets that differ only in their stamps. */
static __always_inline __u64 contents_of(const struct packet *p)
{
	__u64 hash = p->length;

	for (int i = 0; i < 4; i++)
		hash = mix(hash, p->payload.quads[i]);
	return hash;
}

/* Notes a new packet from the mesh, of a flow that is also heard on a LAN or sent here. */
__noinline int note_second_way(const struct packet *p, struct flow_state *state)
{
	if (!p || !state || p->fragment || state->segmented)
		return 0;
	if (state->origin != FROM_LOCAL && state->contents == contents_of(p))
		add_to(&state->echoes, 1);
	else if (enters_here(p, state))
		add_to(&state->contested, 1);
	return 0;
}

/* Whether a packet on a LAN that this node serves is to enter the mesh.
 *
 * It is not if a second gateway has brought it out of the mesh, or if its flow comes by another way.
 */
__noinline int is_from_host(const struct packet *p, struct flow_state *state, const struct node *node,
			    __u32 least_ttl)
{
	if (!p || !state || !node)
		return false;
	__u64 mac = source_mac(p), host = mix(mac, p->interface) << 8 | p->ttl;
	/* A host's own IDs may by chance be in the sieve, so its packets are not looked up. One that has
	 * gone round a loop shows by its TTL, unless that was raised on the way.
	 */
	bool is_usual = host == state->host &&
			(p->ttl <= 1 || p->ttl >= least_ttl || p->identity == state->host_identity);

	if (!is_usual && look_up(p, hash_packet(p, node->seed), state, WITHOUT_TRACE) >= SEEN) {
		add_to(&state->echoes, 1);
		state->echo_mac = mac;
		return false;
	}
	bool came_here = state->origin == FROM_LAN && state->interface == p->interface;

	state->contents = contents_of(p);
	if (!came_here && is_within(p->now, state->last_packet, HANDOVER_NS) &&
	    home_of(p, state) != 1 << p->interface % MAX_INTERFACES) {
		add_to(&state->contested, 1);
		return false;
	}
	if (came_here && (host ^ state->host) >> 8)
		add_to(&state->contested, 1);
	state->host = host;
	state->host_identity = p->identity;
	return true;
}

/* Tells the daemon of the sender of any frame on a LAN, if it may just have come. */
static __noinline int notice_newcomer(struct __sk_buff *skb, const struct node *node)
{
	const struct interface *interface = interface_of(node, skb->ifindex);

	if (!interface || !interface->lan || interface->bare || skb->vlan_present)
		return 0;
	struct record record = { .time = bpf_ktime_get_ns(), .kind = RECORD_NEWCOMER, .interface = interface->id };
	struct next_hop host __attribute__((aligned(8))) = { .interface = interface->id };

	bpf_skb_load_bytes(skb, ETH_ALEN, host.mac, ETH_ALEN);

	__u64 *heard = bpf_map_lookup_elem(&lan_hosts, &host);

	if (heard && is_within(record.time, *heard, HOST_ABSENCE_NS)) {
		*heard = record.time;
		return 0;
	}
	__builtin_memcpy(&record.mac, host.mac, ETH_ALEN);
	if (has_room_for_chatter() && output(&record))
		bpf_map_update_elem(&lan_hosts, &host, &record.time, BPF_ANY);
	return 0;
}
