/* The packet program, on tc ingress and egress of every routed interface.
 *
 * Ingress sieves and decides; egress finishes each copy, and takes in what local applications
 * send. A packet that goes on gets TC_ACT_UNSPEC, so that later filters see it too.
 * Two more hooks serve the delay line, in which packets wait for their second look.
 * docs/data-path.md has the design, and scripts/build-bpf makes the objects.
 */
#include <linux/if_packet.h>

#include "bare.h"
#include "frames.h"
#include "lan.h"
#include "mtu.h"
#include "second_look.h"

/* With this in the seed, the sieve answers "was it delivered here?" in place of "was it seen?". */
#define DELIVERY 0x5555555555555555ULL

static __always_inline bool delivered_before(const struct packet *p, const struct node *node)
{
	return look_up(p, hash_packet(p, node->seed ^ DELIVERY), NULL, PLAINLY) >= SEEN;
}

__noinline int accept(const struct packet *p, struct flow_state *state, __u32 origin, __u32 interface)
{
	if (!p || !state)
		return 0;
	add_to(&state->packets, p->segments);
	add_to(&state->bytes, p->length);
	if (p->ttl <= 1)
		add_to(&state->ttl_expired, 1);
	if (origin == FROM_MESH)
		note_stamp(p, state);
	else
		state->last_entered = p->now;
	state->last_packet = p->now;
	state->origin = origin;
	state->interface = interface;
	state->ttl = p->ttl;
	state->dscp = bpf_ntohs(p->headers.words[0]) >> (p->v6 ? 6 : 2) & 0x3f;
	state->protocol = p->protocol;
	announce(p, state);
	return 0;
}

static __always_inline bool refuse_duplicate(struct flow_state *state)
{
	add_to(&state->duplicates, 1);
	return false;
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
	__u64 hash;  /* of one from the mesh */
	__u32 input; /* as a set */
	__u32 home;  /* the LANs that have had it first hand */
	__u32 outputs;
	__u32 marks;
	__u8 id, deliver, shared;
	__u8 origin; /* FROM_NOWHERE if it is only for applications here */
	__u8 fits; /* every interface. If not, the cache would drop or fragment it unseen. */
	__u8 cache_use;
};

/* Moves the packet to its outputs, or has the forwarding cache do that. */
static __always_inline int forward(struct __sk_buff *skb, const struct rule *rule, const struct node *node,
				   const struct passage *way)
{
	__u32 outputs = way->outputs;
	bool wanted_here = way->deliver && (!rule->transit || way->shared || way->cache_use == TRY_CACHE);

	if (way->cache_use == TRUST_CACHE) {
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

/* Chooses the packet's outputs, unless it has to wait. */
static __always_inline void route(struct __sk_buff *skb, const struct packet *p, struct flow_state *state,
				  const struct rule *rule, const struct node *node, struct passage *way)
{
	way->outputs = p->is_late ? 0 : rule->lans & ~way->home;
	if (!pass_gate(skb, p, state, rule, node))
		return;
	bool relayed = way->origin == FROM_MESH;
	__u32 mesh = relayed ? rule->mesh : rule->entry_mesh;

	if (mesh && (!relayed || goes_at_once(skb, p, state, rule, node))) {
		way->outputs |= mesh;
		/* On the backbone, a packet that goes at once is paced only to stay behind others. */
		if (rule->second_look && state->departure <= p->now)
			way->marks &= ~MARK_PACE;
		add_to(&state->forwarded, p->segments);
	}
}

/* Returns whether the packet goes any further. */
__noinline int from_mesh(struct packet *p, struct flow_state *state, const struct rule *rule,
			 const struct node *node, struct passage *way)
{
	if (!p || !state || !rule || !node || !way)
		return false;
	/* Each atomic operation below would wait for its own cache miss, one after the other. */
	PREFETCH(state->last_packet);
	PREFETCH(state->origin);
	PREFETCH(rule->deny);

	bool is_new = !is_copy(p, way->hash, state, count_hop(p, state));

	if (is_new && (state->last_entered || (node->lans && state->contents)))
		note_second_way(p, state);
	if (!is_new || enters_here(p, state)) {
		if (has_waiters(state))
			count_later_copy(p, way->hash);
		announce(p, state);
		return refuse_duplicate(state);
	}
	if (is_repairable(p, rule))
		follow(p, state, rule->repair_us);
	if (is_stamped(p, rule) && !p->later_fragment)
		count_missing(p, state);
	accept(p, state, FROM_MESH, way->id);
	if (rule->deny)
		return false;

	/* On a LAN that another gateway serves, its hosts are heard first hand, and other sources a
	 * second time.
	 */
	way->home = home_of(p, state);
	way->deliver = !p->is_late && !way->home && !(node->standby && rule->local && delivered_before(p, node));
	way->marks = MARK_PACE;
	way->origin = FROM_MESH;
	return true;
}

/* Returns whether the packet goes any further. */
static __always_inline bool from_lan(struct __sk_buff *skb, struct packet *p, struct flow_state *state,
				     const struct rule *rule, const struct node *node, struct passage *way,
				     const struct interface *interface)
{
	way->deliver = true;
	announce(p, state);
	if (is_standby(interface, p->v6, p->now)) {
		if (source_mac(p) != (p->v6 ? interface->gateway[1] : interface->gateway[0]))
			set_aside(p, state, ASIDE_STANDBY);
		else if (enters_here(p, state) || (rule->local && delivered_before(p, node)))
			return refuse_duplicate(state);
	} else if (p->routable && has_link_local_source(p)) {
		set_aside(p, state, ASIDE_OFF_SUBNET);
	} else if (is_from_host(p, state, node, rule->ttl)) {
		stamp(skb, p, state, node->first_slice, rule);
		remember(p, state, node);
		accept(p, state, FROM_LAN, way->id);
		way->home = way->input;
		way->origin = FROM_LAN;
	} else {
		return refuse_duplicate(state);
	}
	return true;
}

/* As blur(), for both. */
__noinline int blur_passage(struct packet *p, struct passage *way)
{
	asm volatile("" : : "r"(p), "r"(way) : "memory");
	return 0;
}

static __always_inline int take_in(struct __sk_buff *skb, struct packet *p, const struct node *node,
				   struct passage *way, const struct interface *interface)
{
	if (!interface->lan)
		way->hash = hash_packet(p, node->seed);

	struct flow_state *state = state_of(p);
	const struct rule *rule = rule_of(&p->flow);

	if (!state || !rule)
		return interface->lan ? pass_up(skb, node) : TC_ACT_SHOT;
	if (interface->lan ? !from_lan(skb, p, state, rule, node, way, interface)
			   : !from_mesh(p, state, rule, node, way))
		return TC_ACT_SHOT;
	blur_passage(p, way);
	if (way->origin && p->ttl > 1 && p->now < node->lease)
		route(skb, p, state, rule, node, way);
	way->marks |= unicast_mark(rule);
	blur_passage(p, way);
	if (way->deliver && hand_over(skb, p, state, node, rule->local, way->input))
		way->deliver = false;
	if (node->mroute && way->deliver && way->fits)
		way->cache_use = cache_use(p, state, rule, way->outputs);
	blur_passage(p, way);
	return forward(skb, rule, node, way);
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
	stamp(skb, p, state, node->first_slice, rule);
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
		clone_to(skb, node, rule->entry_mesh & ~own, unicast_mark(rule));
	/* Its tree leaves by other interfaces only, as by a cable that runs beside the radio. */
	if (rule->entry_mesh && !(rule->entry_mesh & own))
		return withheld;

	/* On the backbone it takes a short wait. On a tree it takes none, but stays behind any that did. */
	bool waits = interface->paced && !interface->lan && (rule->second_look || state->departure > p->now);

	if (waits)
		pace(skb, &p->flow, rule, rule->second_look ? 0 : MARK_ADDRESSED);
	if (unicast_mark(rule))
		address_to_neighbors(skb, rule, interface->id, waits ? MARK_PACE : 0);
	return TC_ACT_UNSPEC;
}

/* Notes which hardware address a control packet came from, and reports an IP address that two use.
 *
 * A sealed packet also gets an entry of its own, which neither a forgery nor a replay can change.
 */
static __noinline int learn_neighbor(struct __sk_buff *skb, const struct packet *p,
				     const struct interface *interface)
{
	const struct address *own = p->v6 ? &interface->address[1] : &interface->address[0];
	struct neighbor key = { .address = p->flow.source, .interface = interface->id };
	__u32 tag_at = p->offset + UDP_HLEN + TAG_OFFSET;
	__u64 mac = source_mac(p);
	const __u64 *known = bpf_map_lookup_elem(&neighbors, &key);
	bool is_own = own->half[0] == key.address.half[0] && own->half[1] == key.address.half[1];

	if (!is_own)
		count(COUNTERS + interface->id * FAMILIES + p->v6);
	if ((is_own || (known && *known != mac)) && has_room_for_chatter())
		notify(p, RECORD_CLAIM);
	if (!known || *known != mac)
		bpf_map_update_elem(&neighbors, &key, &mac, BPF_ANY);
	if (p->payload.bytes[UDP_HLEN] == SEALED && tag_at + sizeof(key.tag) <= p->length &&
	    !bpf_skb_load_bytes(skb, ETH_HLEN + tag_at, &key.tag, sizeof(key.tag)) &&
	    !bpf_map_lookup_elem(&neighbors, &key))
		bpf_map_update_elem(&neighbors, &key, &mac, BPF_ANY);
	return 0;
}

/* A tagged frame belongs to the VLAN's own interface. */
static __always_inline bool is_ip(const struct __sk_buff *skb)
{
	return !skb->vlan_present &&
	       (skb->protocol == bpf_htons(ETH_P_IP) || skb->protocol == bpf_htons(ETH_P_IPV6));
}

static __always_inline bool is_bare(const struct node *node, __u32 ifindex)
{
	const struct interface *interface = interface_of(node, ifindex);

	return interface && interface->bare;
}

SEC("classifier")
int odmrpd_ingress(struct __sk_buff *skb)
{
	__u32 zero = 0, ifindex = skb->ifindex;
	const struct node *node = bpf_map_lookup_elem(&settings, &zero);

	if (!node)
		return TC_ACT_UNSPEC;
	if (node->lans && skb->pkt_type != PACKET_LOOPBACK && skb->tc_index != HANDED_OVER)
		notice_newcomer(skb, node);
	if (!is_ip(skb) || skb->pkt_type == PACKET_OTHERHOST)
		return TC_ACT_UNSPEC;
	/* Looped-back copies have no Ethernet header. A marked one is of a packet that we relayed. */
	if (skb->pkt_type == PACKET_LOOPBACK)
		return IS_MARKED(skb) ? TC_ACT_SHOT : pass_up(skb, node);
	if (node->bare && is_bare(node, ifindex) && !add_frame(skb))
		return TC_ACT_UNSPEC;
	if (skb->tc_index == HANDED_OVER) {
		take_over(skb);
		return pass_up(skb, node);
	}

	struct packet p = {};
	enum kind kind = parse(skb, &p);
	const struct interface *interface = kind == OTHER ? NULL : interface_of(node, ifindex);

	if (!interface)
		return TC_ACT_UNSPEC;
	if (kind == MALFORMED) {
		count(COUNT_MALFORMED);
		return TC_ACT_SHOT;
	}
	if (interface->lan && is_own_frame(&p, interface))
		return TC_ACT_SHOT;
	p.interface = interface->id;
	if (kind == CONTROL && !interface->lan)
		learn_neighbor(skb, &p, interface);
	/* A LAN's firewall seldom lets these in, and no socket can be bound to a bridge's port. */
	if (kind == CONTROL ? interface->lan || interface->bridge : kind == MEMBERSHIP && interface->lan)
		tell(skb, &p, kind == CONTROL ? RECORD_CONTROL : RECORD_LAN_MESSAGE, interface->id, NULL);
	if (kind != DATA)
		return kind == MEMBERSHIP ? pass_up(skb, node) : TC_ACT_UNSPEC;

	struct passage way = {
		.input = 1 << interface->id % MAX_INTERFACES,
		.id = interface->id,
		.shared = interface->shared,
		.fits = length_on_link(skb, &p) <= node->least_mtu,
	};

	if (!interface->lan)
		count_frame(skb, interface->id, false);
	p.now = bpf_ktime_get_ns();
	return take_in(skb, &p, node, &way, interface);
}

/* Whether the program carries a packet between the ports of a bridge, so that the bridge must not. */
static __always_inline bool is_ours_to_carry(const struct packet *p, const struct node *node, enum kind kind)
{
	if (kind == OTHER || p->now >= node->lease)
		return false;
	const struct rule *rule = kind == DATA ? rule_of(&p->flow) : NULL;

	return !rule || p->ttl > 1 || rule->ttl > 1 || rule->deny;
}

static __always_inline int from_stack(struct __sk_buff *skb, struct packet *p, enum kind kind,
				      const struct node *node, const struct interface *interface)
{
	__u32 ifindex = skb->ingress_ifindex;
	const struct interface *input = ifindex ? interface_of(node, ifindex) : NULL;

	p->interface = interface->id;
	if (interface->bridge && (input ? input->bridge == interface->bridge : kind == DATA && !interface->leads))
		return is_ours_to_carry(p, node, kind) ? TC_ACT_STOLEN : TC_ACT_UNSPEC;
	if (kind == MEMBERSHIP)
		notify(p, RECORD_LOCAL_REPORT);
	/* What another router moves between our interfaces has been in the mesh already. */
	if (kind != DATA || input)
		return TC_ACT_UNSPEC;
	if (!is_standby(interface, p->v6, p->now))
		return from_local(skb, p, node, interface);
	/* It gets to the mesh through the other gateway. */
	set_aside(p, state_of(p), ASIDE_STANDBY);
	return TC_ACT_UNSPEC;
}

static __always_inline int leave(struct __sk_buff *skb, const struct node *node,
				 const struct interface *interface, bool *is_data)
{
	*is_data = true;
	if (!IS_MARKED(skb) || may_not_fit(skb, interface)) {
		struct packet p = {};
		enum kind kind = parse(skb, &p);

		if (kind != OTHER)
			p.now = bpf_ktime_get_ns();
		if (!IS_MARKED(skb)) {
			*is_data = kind == DATA;
			return from_stack(skb, &p, kind, node, interface);
		}
		if (kind == DATA && divert(skb, &p, node, interface))
			return TC_ACT_STOLEN;
	}
	return transmit(skb, interface);
}

SEC("classifier")
int odmrpd_egress(struct __sk_buff *skb)
{
	__u32 zero = 0;
	const struct node *node = bpf_map_lookup_elem(&settings, &zero);
	const struct interface *interface = node ? interface_of(node, skb->ifindex) : NULL;

	if (!interface || !is_ip(skb))
		return TC_ACT_UNSPEC;
	if (skb->priority == UNFRAMED) {
		skb->priority = 0;
		return TC_ACT_UNSPEC;
	}
	if (interface->bare && !add_frame(skb))
		return TC_ACT_UNSPEC;

	bool is_data;
	int verdict = leave(skb, node, interface, &is_data);

	if (is_data && verdict == TC_ACT_UNSPEC && !interface->lan)
		count_frame(skb, interface->id, true);
	return interface->bare && verdict == TC_ACT_UNSPEC ? remove_frame(skb) : verdict;
}

SEC("classifier")
int odmrpd_line_start(struct __sk_buff *skb)
{
	__u32 zero = 0;
	const struct node *node = bpf_map_lookup_elem(&settings, &zero);

	if (!node || !IS_MARKED(skb))
		return TC_ACT_STOLEN;
	if (node->line_is_timed)
		set_time(skb);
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
