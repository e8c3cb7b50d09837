/* Numbers packets where they enter the mesh, and knows their copies elsewhere.
 *
 * The sieve remembers packets one by one. It keeps no window, so no stamp, however far off, can
 * change what happens to other packets.
 */
#pragma once

#include "packet.h"

/* A slice is 268 ms. Its four low bits lead the stamp, so they come round after 4.3 s. */
#define SLICE(time) ((time) >> SLICE_SHIFT)
#define SLICE_MASK 0xf
/* The rest of the IPv4 ID or the IPv6 flow label counts packets, in this many bits. */
#define COUNTER_BITS_V4 12
#define COUNTER_BITS_V6 16
/* A fast flow's counter wraps within a slice, so the sieve trusts three quarters of its range. */
#define REACH(counter_bits) (3 << ((counter_bits) - 2))
/* 32,768 packets: the sieve's whole memory at 10,000 packets a second, in about half a megabyte. */
#define BUCKETS 4096
#define WAYS 8
/* 2^64 over the golden ratio, as in Fibonacci hashing. The high bits are mixed best. */
#define HASH_MULTIPLIER 0x9e3779b97f4a7c15ULL
#define BUCKET_SHIFT 40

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

/* Raises the TTL and writes the stamp.
 *
 * A new daemon's counters start from zero. It begins with the slice after its start, which its
 * predecessor cannot have used lately.
 */
static __noinline int stamp(struct __sk_buff *skb, struct packet *p, struct flow_state *state,
			    __u64 first_slice, __u32 least_ttl)
{
	__u32 slice = (SLICE(p->now) > first_slice ? SLICE(p->now) : first_slice) & SLICE_MASK;

	if (p->ttl < least_ttl) {
		p->ttl = least_ttl;
		set_ttl(&p->headers, p->v6, least_ttl);
	}
	/* Reassembly needs a fragment's ID, and an authentication header signs the ID. */
	if (!p->fragment && p->protocol != IPPROTO_AH) {
		/* Segmentation offload gives each IPv4 segment the next ID. */
		__u32 number = __sync_fetch_and_add(&state->stamps, p->segments);

		if (p->v6) {
			p->headers.v6.flow_lbl[0] = (p->headers.v6.flow_lbl[0] & 0xf0) | slice;
			p->headers.words[1] = bpf_htons(number);
		} else {
			number &= (1 << COUNTER_BITS_V4) - 1;
			set_v4_word(&p->headers, V4_ID_WORD, bpf_htons(slice << COUNTER_BITS_V4 | number));
		}
	}
	return bpf_skb_store_bytes(skb, ETH_HLEN, p->headers.words, MUTABLE_BYTES,
				   BPF_F_RECOMPUTE_CSUM);
}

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

/* Whether a copy of the packet came lately. If not, this one is remembered. */
__noinline int seen_before(const struct packet *p, __u64 hash, __u32 position)
{
	if (!p)
		return false;
	struct bucket *bucket = bucket_of(hash);
	__u32 tick = TICKS(p->now), way;
	__s32 reach = p->v6 ? REACH(COUNTER_BITS_V6) : REACH(COUNTER_BITS_V4);
	bool seen = false;

	if (!bucket)
		return false;
	bpf_spin_lock(&bucket->lock);
	for (way = 0; way < WAYS && bucket->hash[way] != hash; way++)
		;
	asm volatile("" : "+r"(way));
	if (way < WAYS) {
		/* Another CPU may have written a slightly later tick or position. */
		seen = tick - bucket->seen[way].tick + TICKS(SECOND) < TICKS(SIEVE_MEMORY_NS + SECOND) &&
		       (__s32)(position - bucket->seen[way].position) < reach;
	} else {
		way = bucket->oldest++ % WAYS;
	}
	if (!seen) {
		bucket->hash[way] = hash;
		bucket->seen[way].tick = tick;
		bucket->seen[way].position = position;
	}
	bpf_spin_unlock(&bucket->lock);
	return seen;
}

/* Counts a copy against the neighbour that sent it, which may take the stalest slot. */
__noinline int count_hop(const struct packet *p, struct flow_state *state, __u32 interface)
{
	if (!p || !state)
		return 0;
	struct hop heard = { .link = { .interface = interface, .used = true }, .copies = 1 };
	struct hop *stalest = &state->hops[0];

	__builtin_memcpy(heard.link.mac, p->headers.eth.h_source, ETH_ALEN);
	heard.last_copy = p->now;
	for (int i = 0; i < MAX_HOPS; i++) {
		struct hop *hop = &state->hops[i];

		if (hop->word == heard.word) {
			__sync_fetch_and_add(&hop->copies, 1);
			hop->last_copy = p->now;
			return 0;
		}
		if (hop->last_copy < stalest->last_copy)
			stalest = hop;
	}
	*stalest = heard;
	return 0;
}
