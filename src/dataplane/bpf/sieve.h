/* Knows the copies of a packet by its stamp.
 *
 * The sieve remembers packets one by one. It keeps no window, so no stamp, however far off, can
 * change what happens to the packets that other neighbours send.
 */
#pragma once

#include "packet.h"

/* A fast flow's counter wraps within a slice, so the sieve trusts three quarters of its range. */
#define REACH(counter_bits) (3 << ((counter_bits) - 2))
/* 32,768 packets: the sieve's whole memory at 10,000 packets a second, in about half a megabyte. */
#define BUCKETS 4096
#define WAYS 8
/* 2^64 over the golden ratio, as in Fibonacci hashing. The high bits are mixed best. */
#define HASH_MULTIPLIER 0x9e3779b97f4a7c15ULL
#define BUCKET_SHIFT 40
/* An entry's lowest bits stand for the sender and the TTL of the packet's first copy. */
#define ROUTE_BITS 16
/* A copy that comes this long after the first, or half the reach, shows a long queue at its sender. */
#define LATE_NS (2 * SECOND)
/* A neighbour sends a packet again from its store for this long, in a unicast frame. It is under the
 * silence after which a source begins a new count.
 */
#define RESENT_NS (LONGEST_REPAIR_NS + 2 * SECOND)
/* No queue is this long. An entry that is older says nothing, whoever sends the packet. */
#define OLDEST_NS (300 * SECOND)
/* After late copies, so many packets from the same sender are taken for copies that the sieve has lost. */
#define LATE_RUN 8
/* In place of that count, after only one: it may have been a stray, and not the head of a queue. */
#define LATE_ONCE 0xff

struct bucket {
	struct bpf_spin_lock lock;
	__u32 oldest;
	__u64 hash[WAYS];
	struct {
		__u32 tick;
		__u32 position; /* the flow's count of packets at the time */
	} seen[WAYS];
};

MAP(sieve, ARRAY, __u32, struct bucket, BUCKETS, 0);

static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * HASH_MULTIPLIER;
	return hash ^ hash >> 32;
}

static __always_inline __u64 hash_flow(const struct flow *flow, __u64 seed)
{
	seed = mix(mix(seed, flow->group.half[0]), flow->group.half[1]);
	return mix(mix(seed, flow->source.half[0]), flow->source.half[1]);
}

static __always_inline struct bucket *bucket_of(__u64 hash)
{
	__u32 index = (hash >> BUCKET_SHIFT) % BUCKETS;

	return bpf_map_lookup_elem(&sieve, &index);
}

/* The packet's hash for the sieve. Its bucket is seldom in the cache, and so is sent for now. */
__noinline __u64 hash_packet(const struct packet *p, __u64 seed)
{
	if (!p)
		return 0;
	__u64 hash = mix(hash_flow(&p->flow, seed), p->identity << 16 ^ p->length);

	for (int i = 0; i < 4; i++)
		hash = mix(hash, p->payload.quads[i]);

	const struct bucket *bucket = bucket_of(hash);

	if (bucket) {
		PREFETCH(bucket->oldest);
		PREFETCH(bucket->hash[WAYS - 1]);
		PREFETCH(bucket->seen[WAYS - 1].tick);
	}
	return hash;
}

/* What the sieve knows of a packet. */
enum sighting {
	UNSEEN,
	REPEATED, /* long ago, one just like it came by the same route: the stamps have come round */
	SEEN,
	SEEN_LATE,
	SEEN_BEYOND_REACH, /* most likely a late copy, though the counter has wrapped since */
};

static __always_inline bool is_unicast(const struct packet *p)
{
	return !(p->headers.eth.h_dest[0] & 1);
}

static __always_inline __u64 route_of(const struct packet *p)
{
	__u64 mac = source_mac(p);

	return mix(p->interface << 8 | p->ttl, mac << 16 | mac >> 48) >> (64 - ROUTE_BITS);
}

enum manner { PLAINLY, TRUSTING_OLD, WITHOUT_TRACE };

/* Looks the packet up, and remembers it unless it is a copy or the caller wants no trace.
 *
 * A recent entry makes it a copy. An older one may be of another packet with the same stamp and
 * contents. It counts only if the caller trusts old ones, and this packet came by another route.
 */
__noinline int look_up(const struct packet *p, __u64 hash, const struct flow_state *state, __u32 manner)
{
	if (!p)
		return UNSEEN;
	struct bucket *bucket = bucket_of(hash);
	__u64 entry = hash >> ROUTE_BITS << ROUTE_BITS | route_of(p);
	__u32 tick = TICKS(p->now), position = state ? state->packets : 0, way;
	__s32 reach = p->v6 ? REACH(COUNTER_BITS_V6) : REACH(COUNTER_BITS_V4);
	enum sighting sighting = UNSEEN;

	if (!bucket)
		return UNSEEN;
	bpf_spin_lock(&bucket->lock);
	for (way = 0; way < WAYS && (bucket->hash[way] ^ entry) >> ROUTE_BITS; way++)
		;
	asm volatile("" : "+r"(way));
	if (way < WAYS) {
		/* Another CPU may have written a slightly later tick or position. */
		__u32 age = tick - bucket->seen[way].tick + TICKS(SECOND);
		__s32 distance = position - bucket->seen[way].position;

		if (age < TICKS(SIEVE_MEMORY_NS + SECOND) && distance < reach)
			sighting = age < TICKS(LATE_NS + SECOND) && distance < reach / 2 ? SEEN : SEEN_LATE;
		else if (!state || age > TICKS(OLDEST_NS) || age > tick - TICKS(state->began) + TICKS(SECOND))
			sighting = UNSEEN;
		else if (is_unicast(p) && age < TICKS(RESENT_NS + SECOND) && distance < reach)
			sighting = SEEN;
		else if (bucket->hash[way] == entry)
			sighting = REPEATED;
		else if (manner == TRUSTING_OLD)
			sighting = distance < reach ? SEEN_LATE : SEEN_BEYOND_REACH;
	} else if (manner != WITHOUT_TRACE) {
		way = bucket->oldest++ % WAYS;
	}
	if (sighting < SEEN && manner != WITHOUT_TRACE) {
		bucket->hash[way] = entry;
		bucket->seen[way].tick = tick;
		bucket->seen[way].position = position;
	}
	bpf_spin_unlock(&bucket->lock);
	return sighting;
}

/* For a packet that this node sends into the mesh, and may hear again from a slow neighbour. */
static __always_inline void remember(const struct packet *p, const struct flow_state *state,
				     const struct node *node)
{
	look_up(p, hash_packet(p, node->seed), state, PLAINLY);
}

/* Whether a packet from the flow's neighbour number `hop` is a copy.
 *
 * A queue keeps its order, so a neighbour that has just sent late copies is likely to send another.
 */
static __always_inline bool is_copy(const struct packet *p, __u64 hash, struct flow_state *state, __u64 hop)
{
	__u8 *lateness = &state->lateness[hop % MAX_HOPS];
	enum sighting sighting = look_up(p, hash, state, !state->repeats || *lateness ? TRUSTING_OLD : PLAINLY);

	if (sighting == UNSEEN && *lateness && *lateness != LATE_ONCE) {
		*lateness -= 1;
		return true;
	}
	state->repeats |= sighting == REPEATED;
	if (*lateness)
		*lateness = sighting >= SEEN_LATE ? LATE_RUN : 0;
	else if (sighting == SEEN_LATE)
		*lateness = LATE_ONCE;
	return sighting >= SEEN;
}

/* Counts a copy against the neighbour that sent it, which may take the stalest slot. Returns its slot. */
__noinline int count_hop(const struct packet *p, struct flow_state *state)
{
	if (!p || !state)
		return 0;
	struct hop heard = { .link = { .interface = p->interface, .used = true }, .copies = 1 };
	__u64 stalest = 0;

	__builtin_memcpy(heard.link.mac, p->headers.eth.h_source, ETH_ALEN);
	heard.last_copy = p->now;
	for (int i = 0; i < MAX_HOPS; i++) {
		struct hop *hop = &state->hops[i];

		if (hop->word == heard.word) {
			add_to(&hop->copies, 1);
			hop->last_copy = p->now;
			return i;
		}
		if (hop->last_copy < state->hops[stalest].last_copy)
			stalest = i;
	}
	state->hops[stalest] = heard;
	state->lateness[stalest] = 0;
	return stalest;
}
