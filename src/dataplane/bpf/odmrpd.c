/* The packet program, on tc ingress and egress of every routed interface.
 *
 * Ingress sieves and decides; egress finishes each copy, and takes in what local applications
 * send. A packet that goes on gets TC_ACT_UNSPEC, so that later filters see it too.
 * Two more hooks serve the delay line, in which packets wait for their second look.
 * docs/data-path.md has the design, and scripts/build-bpf makes the objects.
 */
#include <linux/if_packet.h>

#include "bare.h"
#include "mtu.h"
#include "second_look.h"

/* With this in the seed, the sieve answers "was it delivered here?" in place of "was it seen?". */
#define DELIVERY 0x5555555555555555ULL

static __always_inline bool delivered_before(const struct packet *p, const struct node *node)
{
	return look_up(p, hash_packet(p, node->seed ^ DELIVERY), NULL, false) >= SEEN;
}

static __always_inline bool entered_here(const struct packet *p, const struct flow_state *state)
{
	return state->last_entered && (__s64)(p->now - state->last_entered) < (__s64)SIEVE_MEMORY_NS;
}

/* The LANs whose subnets hold the packet's source. */
static __always_inline __u32 home_of(const struct packet *p, const struct node *node)
{
	const __u32 *lans = node->lans ? longest_match(&subnets, &p->flow.source) : NULL;

	return lans ? *lans : 0;
}

__noinline int accept(const struct packet *p, struct flow_state *state, __u32 origin, __u32 interface)
{
	if (!p || !state)
		return 0;
	add_to(&state->packets, p->segments);
	add_to(&state->bytes, p->length);
	if (p->ttl <= 1)
		add_to(&state->ttl_expired, 1);
	if (origin != FROM_MESH)
		state->last_entered = p->now;
	state->last_packet = p->now;
	state->origin = origin;
	state->interface = interface;
	state->ttl = p->ttl;
	announce(p, state);
	return 0;
}

static __always_inline int drop_duplicate(struct flow_state *state)
{
	add_to(&state->duplicates, 1);
	return TC_ACT_SHOT;
}

/* Lets the packet up the stack, for local delivery only. */
static __always_inline int pass_up(struct __sk_buff *skb, const struct node *node)
{
	if (node->mroute)
		skb->priority = MARK | MARK_SPENT;
	return TC_ACT_UNSPEC;
}

/* A received packet on its way through. */
struct passage {
	__u32 input; /* as a set */
	__u32 outputs;
	__u32 marks;
	__u8 id, deliver, shared;
	__u8 fits; /* every interface. If not, the cache would drop or fragment it unseen. */
};

/* Moves the packet to its outputs, by the forwarding cache if its entry is just right. */
static __noinline int forward(struct __sk_buff *skb, const struct rule *rule, const struct node *node,
			      const struct passage *way)
{
	__u32 outputs = way->outputs;
	bool wanted_here = way->deliver && (!rule->transit || way->shared);

	if (way->deliver && way->fits && rule->cached_input == way->id + 1 &&
	    rule->cached_outputs == outputs) {
		skb->priority = MARK | way->marks;
		return TC_ACT_UNSPEC;
	}
	if (!wanted_here && outputs && !(outputs & (outputs - 1))) {
		skb->priority = MARK | MARK_DECREMENT | way->marks;
		return bpf_redirect(first_of(node, outputs), 0);
	}
	if (outputs)
		clone_to(skb, node, outputs, MARK_DECREMENT | way->marks);
	return way->deliver ? pass_up(skb, node) : TC_ACT_SHOT;
}

static __always_inline int deliver_and_forward(struct __sk_buff *skb, struct packet *p,
					       struct flow_state *state, const struct rule *rule,
					       const struct node *node, struct passage *way)
{
	if (way->deliver && hand_over(skb, p, state, node, rule->local, way->input))
		way->deliver = false;
	return forward(skb, rule, node, way);
}

static __always_inline int route(struct __sk_buff *skb, struct packet *p, struct flow_state *state,
				 const struct rule *rule, const struct node *node,
				 struct passage *way, __u32 home, const bool relayed)
{
	__u32 mesh = relayed ? rule->mesh : rule->entry_mesh;

	if (p->ttl > 1 && p->now < node->lease) {
		way->outputs = rule->lans & ~home;
		if (pass_gate(skb, p, state, rule, node) && mesh &&
		    (!relayed || goes_at_once(skb, p, state, rule, node))) {
			way->outputs |= mesh;
			add_to(&state->forwarded, p->segments);
		}
	}
	if (rule->unicast[0].used)
		way->marks |= MARK_UNICAST;
	return deliver_and_forward(skb, p, state, rule, node, way);
}

static __noinline int from_mesh(struct __sk_buff *skb, struct packet *p, const struct node *node,
				struct passage *way)
{
	__u64 hash = hash_packet(p, node->seed);
	struct flow_state *state = state_of(p);
	const struct rule *rule = rule_of(&p->flow);

	if (!state || !rule)
		return TC_ACT_SHOT;
	/* Each atomic operation below would wait for its own cache miss, one after the other. */
	PREFETCH(state->last_packet);
	PREFETCH(state->origin);
	PREFETCH(rule->deny);
	if (is_copy(p, hash, state, count_hop(p, state)) || entered_here(p, state)) {
		if (has_waiters(state))
			count_later_copy(p, hash);
		announce(p, state);
		return drop_duplicate(state);
	}
	accept(p, state, FROM_MESH, way->id);
	if (rule->deny)
		return TC_ACT_SHOT;

	/* A source on one of our LANs is heard there first hand. On a LAN that another gateway
	 * serves, other sources are heard a second time.
	 */
	__u32 home = home_of(p, node);

	way->deliver = !home && !(node->standby && rule->local && delivered_before(p, node));
	way->marks = MARK_PACE;
	return route(skb, p, state, rule, node, way, home, true);
}

static __noinline int from_lan(struct __sk_buff *skb, struct packet *p, const struct node *node,
			       struct passage *way, __u32 standby)
{
	struct flow_state *state = state_of(p);
	const struct rule *rule = rule_of(&p->flow);
	__u32 home = home_of(p, node);
	bool from_host = home & way->input;

	if (!state || !rule)
		return pass_up(skb, node);
	way->deliver = true;
	if (from_host && !standby) {
		stamp(skb, p, state, node->first_slice, rule->ttl);
		remember(p, state, node);
		accept(p, state, FROM_LAN, way->id);
		return route(skb, p, state, rule, node, way, home, false);
	}
	if (from_host || !standby) {
		state->aside = from_host ? ASIDE_STANDBY : ASIDE_OFF_SUBNET;
		state->last_aside = p->now;
	}
	announce(p, state);
	if (!from_host && standby &&
	    (entered_here(p, state) || (rule->local && delivered_before(p, node))))
		return drop_duplicate(state);
	return deliver_and_forward(skb, p, state, rule, node, way);
}

/* A packet that an application here sent, or another multicast router forwarded. */
static __noinline int from_local(struct __sk_buff *skb, struct packet *p, const struct node *node,
				 const struct interface *interface)
{
	struct flow_state *state = state_of(p);
	const struct rule *rule = rule_of(&p->flow);
	/* STOLEN tells the sender of no error, which would cost it its remaining fragments. */
	int withheld = interface->lan ? TC_ACT_UNSPEC : TC_ACT_STOLEN;
	__u32 own = 1 << interface->id % MAX_INTERFACES;

	if (!state || !rule)
		return withheld;
	stamp(skb, p, state, node->first_slice, rule->ttl);
	remember(p, state, node);
	keep_in_one_queue(skb, &p->flow);
	accept(p, state, FROM_LOCAL, interface->id);
	if (rule->deny)
		return withheld;
	if (p->ttl <= 1 || p->now >= node->lease)
		return TC_ACT_UNSPEC;
	if (rule->lans & ~own)
		clone_to(skb, node, rule->lans & ~own, 0);
	if (!pass_gate(skb, p, state, rule, node))
		return withheld;
	if (rule->entry_mesh || !interface->lan)
		add_to(&state->forwarded, p->segments);
	if (rule->entry_mesh & ~own)
		clone_to(skb, node, rule->entry_mesh & ~own, rule->unicast[0].used ? MARK_UNICAST : 0);

	/* On the backbone it takes a short wait. On a tree it takes none, but stays behind any that did. */
	bool waits = interface->paced && !interface->lan && (rule->second_look || state->departure > p->now);

	if (waits)
		pace(skb, &p->flow, rule, rule->second_look ? 0 : MARK_ADDRESSED);
	if (rule->unicast[0].used)
		address_to_neighbors(skb, rule, interface->id, waits ? MARK_PACE : 0);
	return TC_ACT_UNSPEC;
}

/* A sealed packet gets an entry of its own, which neither a forgery nor a replay can change. */
static __always_inline void learn_neighbor(struct __sk_buff *skb, const struct packet *p,
					   __u8 interface)
{
	struct neighbor key = { .address = p->flow.source, .interface = interface };
	__u32 tag_at = p->offset + UDP_HLEN + TAG_OFFSET;
	__u64 mac = 0;

	__builtin_memcpy(&mac, p->headers.eth.h_source, ETH_ALEN);
	if (p->payload.bytes[UDP_HLEN] == SEALED && tag_at + sizeof(key.tag) <= p->length)
		bpf_skb_load_bytes(skb, ETH_HLEN + tag_at, &key.tag, sizeof(key.tag));

	const __u64 *known = bpf_map_lookup_elem(&neighbors, &key);

	if (!known || (!key.tag && *known != mac))
		bpf_map_update_elem(&neighbors, &key, &mac, BPF_ANY);
}

/* A tagged frame belongs to the VLAN's own interface. */
static __always_inline bool is_ip(const struct __sk_buff *skb)
{
	return !skb->vlan_present &&
	       (skb->protocol == bpf_htons(ETH_P_IP) || skb->protocol == bpf_htons(ETH_P_IPV6));
}

static __always_inline bool is_bare(__u32 ifindex)
{
	const struct interface *interface = bpf_map_lookup_elem(&interfaces, &ifindex);

	return interface && interface->bare;
}

SEC("classifier")
int odmrpd_ingress(struct __sk_buff *skb)
{
	__u32 zero = 0, ifindex = skb->ifindex;
	const struct node *node = bpf_map_lookup_elem(&settings, &zero);

	if (!node || !is_ip(skb) || skb->pkt_type == PACKET_OTHERHOST)
		return TC_ACT_UNSPEC;
	/* Looped-back copies have no Ethernet header. A marked one is of a packet that we relayed. */
	if (skb->pkt_type == PACKET_LOOPBACK)
		return IS_MARKED(skb) ? TC_ACT_SHOT : pass_up(skb, node);
	if (node->bare && is_bare(ifindex) && !add_frame(skb))
		return TC_ACT_UNSPEC;
	if (skb->tc_index == HANDED_OVER) {
		take_over(skb);
		return pass_up(skb, node);
	}

	struct packet p = {};
	enum kind kind = parse(skb, &p);
	const struct interface *interface = kind == OTHER ? NULL : bpf_map_lookup_elem(&interfaces, &ifindex);

	if (!interface)
		return TC_ACT_UNSPEC;
	if (kind == MALFORMED) {
		count(COUNT_MALFORMED);
		return TC_ACT_SHOT;
	}
	if (kind == CONTROL && !interface->lan)
		learn_neighbor(skb, &p, interface->id);
	if (kind == MEMBERSHIP && interface->lan)
		tell(skb, &p, RECORD_LAN_MESSAGE, interface->id, NULL);
	if (kind != DATA)
		return kind == MEMBERSHIP ? pass_up(skb, node) : TC_ACT_UNSPEC;

	struct passage way = {
		.input = 1 << interface->id % MAX_INTERFACES,
		.id = interface->id,
		.shared = interface->shared,
		.fits = length_on_link(skb, &p) <= node->least_mtu,
	};

	p.interface = interface->id;
	p.now = bpf_ktime_get_ns();
	if (interface->lan)
		return from_lan(skb, &p, node, &way, is_standby(interface, p.v6, p.now));
	return from_mesh(skb, &p, node, &way);
}

static __always_inline int from_stack(struct __sk_buff *skb, struct packet *p, enum kind kind,
				      const struct node *node, const struct interface *interface)
{
	__u32 input = skb->ingress_ifindex;

	if (kind == MEMBERSHIP)
		notify(p, RECORD_LOCAL_REPORT);
	/* What another router moves between our interfaces has been in the mesh already, and what is
	 * sent on a standby LAN gets there through the other gateway.
	 */
	if (kind != DATA || is_standby(interface, p->v6, p->now) ||
	    (input && bpf_map_lookup_elem(&interfaces, &input)))
		return TC_ACT_UNSPEC;
	return from_local(skb, p, node, interface);
}

static __always_inline int leave(struct __sk_buff *skb, const struct node *node,
				 const struct interface *interface)
{
	if (!IS_MARKED(skb) || may_not_fit(skb, interface)) {
		struct packet p = {};
		enum kind kind = parse(skb, &p);

		if (kind != OTHER)
			p.now = bpf_ktime_get_ns();
		if (!IS_MARKED(skb))
			return from_stack(skb, &p, kind, node, interface);
		if (kind == DATA && divert(skb, &p, node, interface))
			return TC_ACT_STOLEN;
	}
	return transmit(skb, interface);
}

SEC("classifier")
int odmrpd_egress(struct __sk_buff *skb)
{
	__u32 zero = 0, ifindex = skb->ifindex;
	const struct node *node = bpf_map_lookup_elem(&settings, &zero);
	const struct interface *interface = bpf_map_lookup_elem(&interfaces, &ifindex);

	if (!node || !interface || !is_ip(skb))
		return TC_ACT_UNSPEC;
	if (skb->priority == UNFRAMED) {
		skb->priority = 0;
		return TC_ACT_UNSPEC;
	}
	if (interface->bare && !add_frame(skb))
		return TC_ACT_UNSPEC;

	int verdict = leave(skb, node, interface);

	return interface->bare && verdict == TC_ACT_UNSPEC ? remove_frame(skb) : verdict;
}

SEC("classifier")
int odmrpd_line_start(struct __sk_buff *skb)
{
	if (!IS_MARKED(skb))
		return TC_ACT_STOLEN;
	return skb->priority & MARK_SPACER ? become_spacer(skb) : TC_ACT_OK;
}

SEC("classifier")
int odmrpd_line_end(struct __sk_buff *skb)
{
	__u32 zero = 0;
	const struct node *node = bpf_map_lookup_elem(&settings, &zero);

	if (!node)
		return TC_ACT_SHOT;
	return is_spacer(skb) ? retire_spacer(skb) : come_round(skb, node);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
