/* What the packet program shares with the daemon. ../abi.rs mirrors these layouts. */
#pragma once

#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "constants.h"

/* Entries. These take memory only as they fill, so their limits are generous. */
#define MAX_GROUP_RULES 65536
#define MAX_SUBNETS 4096
/* Entries. These tables take all their memory at once, and forget the least lately used. */
#define MAX_NEIGHBORS 4096
#define MAX_CAPPED_GROUPS 1024
#define MAX_LAN_HOSTS 1024
#define MAX_SPLIT_BROADCASTS 256

#define FAMILIES 2

#define SECOND 1000000000ULL
#define MICROSECOND 1000

/* Times are nanoseconds of CLOCK_MONOTONIC. A tick is 2^20 of them, and wraps in 32 bits. */
#define TICK_SHIFT 20
#define TICKS(time) ((__u32)((time) >> TICK_SHIFT))

/* eBPF has no prefetch, but the processor works on past a load whose value is not used. */
#define PREFETCH(field) ((void)*(volatile typeof(field) *)&(field))

/* IPv4 addresses are mapped into ::ffff:0:0/96. */
struct address {
	__u64 half[2];
};

struct prefix {
	__u32 length;
	__u8 address[16];
};

struct flow {
	struct address group, source;
};

/* Sets of interfaces have bit N for the daemon's interface N. */
struct node {
	__u64 seed;
	__u64 lease;	   /* nothing is relayed or held after this time */
	__u64 first_slice; /* see stamp() */
	__u32 lans;
	__u32 standby; /* LANs that another gateway serves */
	__u32 held_limit;
	__u32 mroute;
	__u32 ifindex[MAX_INTERFACES]; /* 0 where there is no interface */
	__u32 delay_line; /* the ifindex of its start; 0 if there is none */
	__u32 least_mtu;
	__u32 bare;
	__u32 line_is_timed; /* its qdisc honours skb->tstamp, and needs no spacers */
};

struct interface {
	/* For IPv4 and IPv6: this node is the LAN's gateway until then, when another may take over. */
	__u64 serving_until[2];
	struct address address[2]; /* that of this node's control packets */
	__u64 gateway[2];	   /* the hardware address of the other node that last served the LAN */
	__u8 mac[6];
	__u8 id;
	__u8 lan;
	__u8 paced;  /* its qdisc honours skb->tstamp */
	__u8 shared; /* another filter or multicast router wants its packets too */
	__u8 bare;   /* its packets have no Ethernet header */
	__u8 narrow; /* another interface has a larger MTU */
	__u32 mtu;
	__u32 bridge; /* the ifindex of the bridge that it is a port of, or 0 */
	__u32 leads;  /* of that bridge's ports, it takes in what applications here send */
	__be32 broadcast; /* its IPv4 subnet's broadcast address, or else 255.255.255.255 */
	__u32 padding;
};

struct next_hop {
	__u8 mac[6];
	__u8 interface;
	__u8 used;
};

/* The daemon's treatment of a flow, or of a range of groups. */
struct rule {
	__u64 byte_cost;   /* 1/256 ns that a byte uses of the group's rate cap; 0 for no cap */
	__u64 share_cost;  /* the same of what overload allows the flow where it enters the mesh */
	__u64 drain_until; /* until then, new packets queue behind held ones */
	__u32 mesh, lans;  /* outputs */
	__u32 local;	   /* where applications have joined */
	__u32 cached_outputs;
	__u32 least_us, jitter_us;
	__u32 released;	   /* the ordinal of the last held packet that has left the daemon */
	__u8 cached_input; /* 1 + the input of the multicast forwarding cache's entry; 0 for none */
	__u8 entry_gate;   /* for packets that enter the mesh here */
	__u8 relay_gate;
	__u8 ttl;
	__u8 deny;
	__u8 transit; /* no application listens */
	__u8 second_look;
	__u8 link_local; /* the config names this link-local range */
	__u32 entry_mesh; /* in place of `mesh`, for packets that enter the mesh here */
	struct next_hop unicast[MAX_UNICAST];
	__u64 needy; /* the neighbours that a second look cares for */
	__u32 repair_us; /* how long after a later one a packet is still delivered; 0 without repair */
	__u32 pushes;	 /* on the backbone: the interfaces of the neighbours in `unicast` */
};

/* Sets of neighbours have one bit for each slot. The router's `Coverage` explains this. */
struct coverage {
	__u64 quarter, half, whole;
};

/* What one address family's second looks go by. */
struct backbone {
	__u64 slots;
	__u32 least_us, jitter_us; /* the wait after a stranger's copy */
	__u32 overhead, flow_cost, total_cost;
	__u32 present;
};

struct sender_key {
	__u8 mac[6];
	__u8 interface;
	__u8 v6;
};

/* What a copy from one neighbour means. */
struct sender {
	__u64 own;
	struct coverage reach;
	__u32 least_us, jitter_us;
};

/* The router's `LinkFrames`. */
struct link_frames {
	__u32 broadcasts[2];
	__u32 unicasts_received, unicasts_sent;
};

/* When a packet gets its second look, and what that will go by. */
struct look {
	__u64 due;
	__u64 needy; /* 0 if it takes none, and waits only to keep its place */
	struct coverage coverage;
};

/* What a packet takes of a rate cap or a budget. */
struct charge {
	__u32 bytes, segments;
	__u32 datagram; /* names the datagram of a fragment; 0 for a whole packet */
	__u8 v6, later_fragment;
	__u16 padding;
};

/* A packet in the delay line. The daemon only removes those that the line has lost. */
struct waiter {
	struct bpf_spin_lock lock; /* for adding to its coverage */
	__u32 ticket;		   /* its place among the packets of its flow */
	struct flow flow;
	__u64 came; /* 0 while the entry is being filled in */
	struct look look;
	struct charge charge;
	__u32 outputs;
	__u32 mark; /* the packet's own skb->mark */
};

struct hop {
	union {
		struct next_hop link;
		__u64 word;
	};
	__u64 copies, last_copy;
};

/* The router's `Span`. Its places are shifted up, so that they wrap with the word. */
struct span {
	__u32 from, to;
};

struct gap {
	struct span span;
	__u32 before, after; /* the ticks at which the packets on either side of it came */
};

/* What the program has seen of a flow. The daemon only reads and deletes it. */
struct flow_state {
	__u64 packets, bytes, forwarded, duplicates, ttl_expired, capped;
	__u64 last_packet, last_entered, last_aside, last_capped;
	__u64 departure; /* of the last paced packet */
	__s32 handed_over; /* packets on their way to another interface: see hand_over() */
	__u32 proven;	   /* the outputs that the forwarding cache has reached since its last trial */
	__u64 last_trial;
	__u32 last_number; /* the count in the stamp of its last packet from the mesh */
	__u32 numbered;	   /* how many of those packets had another count than the one before */
	__u32 missing;	   /* datagrams that their counts show to have been sent, and that have not come */
	__u16 first_count, next_count; /* those of the first that came, and of the one after the furthest */
	__u32 has_counts;
	__u16 dscp, protocol;
	__u32 held;	 /* the ordinal of the last held packet */
	__u32 stamps;
	__u32 tickets, served; /* how many packets have entered the delay line, and left it */
	__u32 next;	       /* where its furthest packet ended, plus PLACE_KNOWN */
	__u32 last_kept;       /* its last packet's position in the store */
	__u32 advanced;	       /* the tick at which that came */
	__u16 gap_count;
	__u16 is_confirmed; /* the packet after the newest gap has been followed on from */
	__u8 origin, interface, ttl, aside, announced;
	__u8 repeats; /* the sieve has seen its stamps come round with the same contents */
	__u8 segmented; /* a packet has entered here that its copies will not be like */
	__u8 home;	/* the LAN on which it was last set aside */
	__u8 lateness[MAX_HOPS]; /* of each of `hops`: see is_copy() */
	struct hop hops[MAX_HOPS];
	/* The rest lies apart from what a plain packet on a tree touches. */
	__u64 began;
	__u64 too_big, last_too_big; /* packets that did not fit an MTU, and could not be fragmented */
	__u64 last_oversize;	     /* when one was last diverted to be fragmented */
	__s32 diverted;		     /* packets that are with the daemon for that: see divert() */
	__u32 too_big_on;	     /* the interface */
	__u64 spared, over_budget, last_over_budget;
	__u64 shed, last_shed; /* packets beyond what overload allows */
	__u64 share_spent;     /* until then */
	__u64 budget_spent; /* until then */
	__u64 first_seen;   /* when the first of its packets in the delay line last came round */
	__u64 last_due;	    /* of the last of them */
	__u32 runner_up;    /* the lowest ticket that has come round while it was not the first */
	__u32 refused;	    /* the last datagram of which a cap or a budget dropped a fragment */
	/* Of the last packet that was heard on a LAN that this node serves: see lan.h. */
	__u64 host, host_identity, contents;
	__u64 contested; /* packets that another sender with the same address seems to have sent */
	__u64 echoes;	 /* packets that a second gateway has carried to or from the LAN */
	__u64 echo_mac;	 /* that gateway's hardware address, if it is known */
	struct gap gaps[TIMED_GAPS];
};

/* What goes before each IP packet in the store. A position counts all bytes ever kept, and wraps. */
struct kept {
	struct flow flow;
	__u64 time, sent_after; /* the second is earlier for a packet that has filled a gap */
	struct span span;
	__u32 position, previous; /* its own, and that of the flow's packet before it */
	__u32 length;
	__u16 segment_size;
	__u8 origin, padding;
};

/* The router's `Surprise`, which follows a record. */
struct surprise {
	struct span span;
	__u32 expected; /* as `next` of the flow's state */
	__u16 is_late, is_relayed;
};

struct neighbor {
	struct address address;
	__u64 interface;
	__u64 tag; /* the octets at TAG_OFFSET of a sealed packet, or 0 */
};

/* One message in the ring. `length` bytes of an IP packet follow it. */
struct record {
	struct flow flow;
	__u64 time;
	__u64 mac; /* the frame's source */
	__u32 ordinal, length;
	__u16 segment_size;
	__u16 marks; /* of a diverted packet */
	__u8 kind, interface, origin;
	__u8 connected; /* see is_connected() */
};

#define PLACE_KNOWN 1

/* Flags beside MARK that only the program sets. */
#define MARK_SPENT 0x10	    /* dealt with: whatever the forwarding cache makes of it is dropped */
#define MARK_SPACER 0x20    /* a clone that is to become the delay line's spacer */
#define MARK_FLAGS 0xff
#define IS_MARKED(skb) (((skb)->priority & ~MARK_FLAGS) == MARK)

/* The priority of a finished packet on its way out of a bare interface: see bare.h. */
#define UNFRAMED (MARK + MARK_FLAGS + 1)

/* In skb->tc_index, since a redirect to ingress clears the priority. */
#define HANDED_OVER 0x6f64

#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct {                                              \
		__uint(type, BPF_MAP_TYPE_##kind);            \
		__type(key, key_type);                        \
		__type(value, value_type);                    \
		__uint(max_entries, entries);                 \
		__uint(map_flags, flags);                     \
	} name SEC(".maps")

/* The daemon sizes the maps that have one entry here. */
MAP(flows, HASH, struct flow, struct flow_state, 1, BPF_F_NO_PREALLOC);
MAP(rules, HASH, struct flow, struct rule, 1, BPF_F_NO_PREALLOC);
MAP(groups, LPM_TRIE, struct prefix, struct rule, MAX_GROUP_RULES, BPF_F_NO_PREALLOC);
MAP(settings, ARRAY, __u32, struct node, 1, 0);
MAP(interfaces, ARRAY, __u32, struct interface, MAX_INTERFACES, 0);
MAP(neighbors, LRU_HASH, struct neighbor, __u64, MAX_NEIGHBORS, 0);
MAP(lan_hosts, LRU_HASH, struct next_hop, __u64, MAX_LAN_HOSTS, 0);
/* Two sets: the ports whose broadcasts are carried, and the broadcast addresses of this node's subnets. */
MAP(broadcast_ports, HASH, __be16, __u8, MAX_BROADCAST_PORTS, BPF_F_NO_PREALLOC);
MAP(subnets, HASH, __be32, __u8, MAX_SUBNETS, BPF_F_NO_PREALLOC);
/* When the first fragment of such a broadcast came, by its source and ID. */
MAP(split_broadcasts, LRU_HASH, __u64, __u64, MAX_SPLIT_BROADCASTS, 0);
MAP(caps, LRU_HASH, struct address, __u64, MAX_CAPPED_GROUPS, 0);
MAP(backbones, ARRAY, __u32, struct backbone, FAMILIES, 0);
MAP(senders, HASH, struct sender_key, struct sender, FAMILIES * MAX_SENDERS, BPF_F_NO_PREALLOC);
MAP(link_frames, HASH, struct sender_key, struct link_frames, MAX_NEIGHBORS, BPF_F_NO_PREALLOC);
MAP(waiters, HASH, __u32, struct waiter, MAX_WAITING, 0);
/* After the COUNTERS come the control packets that have come, for each interface and family. */
MAP(counters, PERCPU_ARRAY, __u32, __u64, COUNTERS + MAX_INTERFACES * FAMILIES, 0);
/* Set while the daemon has stopped reading the flows' counters, until it has been told that one has moved. */
MAP(dozing, ARRAY, __u32, __u32, 1, 0);
/* All zeros, for new entries that are too large for the stack. */
MAP(blank, ARRAY, __u32, struct flow_state, 1, 0);

struct turnstile {
	struct bpf_spin_lock lock;
};

MAP(turnstile, ARRAY, __u32, struct turnstile, 1, 0);

struct ring {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, RING_BYTES);
};

/* The daemon makes the ring, and now and then replaces it: see ../ring.rs. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, __u32);
	__uint(max_entries, 1);
	__array(values, struct ring);
} rings SEC(".maps");

static __always_inline void count(__u32 counter)
{
	__u64 *total = bpf_map_lookup_elem(&counters, &counter);

	if (total)
		*total += 1;
}

/* The daemon sets this as it loads the program. */
volatile const __u32 is_64_bit;

/* Adds to one of a flow's totals. A 32-bit kernel aligns the entries of `flows` to four bytes, and
 * an atomic operation on eight then crashes it. There, two CPUs that add at once may lose a count.
 */
static __always_inline void add_to(__u64 *total, __u64 amount)
{
	if (is_64_bit)
		__sync_fetch_and_add(total, amount);
	else
		*total += amount;
}

/* Advances a counter, and returns its old value. An atomic operation that does so would need
 * Linux 5.18 on arm64.
 */
__noinline __u32 draw(__u32 *counter, __u32 step)
{
	__u32 zero = 0, old;
	struct turnstile *one = bpf_map_lookup_elem(&turnstile, &zero);

	if (!counter || !one)
		return 0;
	bpf_spin_lock(&one->lock);
	old = *counter;
	*counter = old + step;
	bpf_spin_unlock(&one->lock);
	return old;
}

/* MAX_INTERFACES if it is not one of the daemon's. */
__noinline __u32 id_of(const struct node *node, __u32 ifindex)
{
	__u32 id = 0;

	while (node && id < MAX_INTERFACES && node->ifindex[id] != ifindex)
		id++;
	return id;
}

/* Null if it is not one of the daemon's. Most nodes have only one, and a hash table would add
 * several percent to the cost of relaying.
 */
static __always_inline const struct interface *interface_of(const struct node *node, __u32 ifindex)
{
	__u32 id = node->ifindex[0] == ifindex ? 0 : id_of(node, ifindex);

	return bpf_map_lookup_elem(&interfaces, &id);
}

/* A time of zero is never. Another CPU may have written one slightly after `now`. */
static __always_inline bool is_within(__u64 now, __u64 then, __u64 span)
{
	return then && (__s64)(now - then) < (__s64)span;
}

static __always_inline bool is_standby(const struct interface *interface, bool v6, __u64 now)
{
	return interface->lan && now >= (v6 ? interface->serving_until[1] : interface->serving_until[0]);
}

static __always_inline void *longest_match(void *trie, const struct address *address)
{
	struct prefix key __attribute__((aligned(4))) = { .length = 128 };

	__builtin_memcpy(key.address, address, sizeof(*address));
	return bpf_map_lookup_elem(trie, &key);
}

/* Only a flow's first packets need the trie: the daemon gives each flow it hears of a rule. */
static __always_inline struct rule *rule_of(const struct flow *flow)
{
	return bpf_map_lookup_elem(&rules, flow) ?: longest_match(&groups, &flow->group);
}
