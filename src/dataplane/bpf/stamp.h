/* Numbers packets where they enter the mesh. */
#pragma once

#include "sieve.h"

/* A slice is 268 ms. Its four low bits lead the stamp, so they come round after 4.3 s. */
#define SLICE(time) ((time) >> SLICE_SHIFT)
#define SLICE_MASK 0xf
#define SLICE_PLACE 16
/* A count is shifted up by this, so that it wraps with the word. */
#define NUMBER_SHIFT (32 - NUMBER_BITS)
/* A gap that is longer than this, and ends where a count may begin, is taken for a source's restart. */
#define SHORT_GAP 8
/* Datagrams whose fragments may be on their way in at once, and for how long. */
#define MAX_DATAGRAMS 256
#define DATAGRAM_NS SECOND

struct datagram {
	__u32 stamp, tick;
	__u32 has_begun; /* its first fragment has come */
};

/* By a hash of the flow and of the ID that the sender gave. */
MAP(datagrams, LRU_HASH, __u64, struct datagram, MAX_DATAGRAMS, 0);

/* An authentication header signs the ID. Fragments have a stamp only so that they can be repaired. */
static __always_inline bool is_stamped(const struct packet *p, const struct rule *rule)
{
	return p->protocol != IPPROTO_AH && (!p->fragment || rule->repair_us);
}

/* The slice, and below it 16 bits of the count. All the fragments of a datagram get the same, since
 * reassembly goes by the IPv4 ID.
 *
 * A new daemon begins with the slice after its start, which its predecessor cannot have used lately.
 */
__noinline __u32 draw_stamp(const struct packet *p, struct flow_state *state, __u64 first_slice)
{
	if (!p || !state)
		return 0;
	__u32 slice = (SLICE(p->now) > first_slice ? SLICE(p->now) : first_slice) & SLICE_MASK;
	__u64 key = p->fragment ? mix(hash_flow(&p->flow, 0), p->identity >> 16) : 0;
	struct datagram *known = p->fragment ? bpf_map_lookup_elem(&datagrams, &key) : NULL;

	if (known && (__s32)(TICKS(p->now) - known->tick) < (__s32)TICKS(DATAGRAM_NS) &&
	    (p->later_fragment || !known->has_begun)) {
		known->has_begun |= !p->later_fragment;
		return known->stamp;
	}
	/* Segmentation offload gives each IPv4 segment the next ID. */
	struct datagram new = {
		.stamp = slice << SLICE_PLACE | (__u16)draw(&state->stamps, p->segments),
		.tick = TICKS(p->now),
		.has_begun = !p->later_fragment,
	};

	if (p->fragment)
		bpf_map_update_elem(&datagrams, &key, &new, BPF_ANY);
	return new.stamp;
}

/* Raises the TTL and writes the stamp. */
static __noinline int stamp(struct __sk_buff *skb, struct packet *p, struct flow_state *state,
			    __u64 first_slice, const struct rule *rule)
{
	if (p->ttl < rule->ttl) {
		p->ttl = rule->ttl;
		set_ttl(&p->headers, p->v6, p->ttl);
	}
	state->segmented |= p->segments > 1;
	if (is_stamped(p, rule)) {
		__u32 number = draw_stamp(p, state, first_slice), slice = number >> SLICE_PLACE;

		if (p->v6) {
			p->headers.v6.flow_lbl[0] = (p->headers.v6.flow_lbl[0] & 0xf0) | slice;
			p->headers.words[1] = bpf_htons(number);
		} else {
			number &= (1 << COUNTER_BITS_V4) - 1;
			set_v4_word(&p->headers, V4_ID_WORD, bpf_htons(slice << COUNTER_BITS_V4 | number));
		}
		if (!p->v6 || !p->fragment)
			p->identity = identity_of(&p->headers, p->v6);
	}
	return bpf_skb_store_bytes(skb, ETH_HLEN, p->headers.words, MUTABLE_BYTES,
				   BPF_F_RECOMPUTE_CSUM);
}

/* Only the segments of one IPv6 send share a stamp. */
static __always_inline bool is_further_segment(const struct packet *p, const struct flow_state *state)
{
	return p->v6 && !p->fragment && state->numbered && number_of(p) == state->last_number;
}

/* Counts the datagrams that have not come. That needs no repair, only stamps. */
__noinline int count_missing(const struct packet *p, struct flow_state *state)
{
	if (!p || !state)
		return 0;
	__u32 number = number_of(p);
	__s32 lead = (__s32)((number - state->next_count) << NUMBER_SHIFT) >> NUMBER_SHIFT;

	if (!state->has_counts) {
		state->has_counts = true;
		state->first_count = number;
	} else if (is_further_segment(p, state)) {
		number = state->next_count;
	} else if (lead < 0 && lead >= -LONGEST_GAP) {
		state->missing -= state->missing && !p->is_late;
		return 0;
	} else if (lead > 0 && lead <= (number % START_STEP ? LONGEST_GAP : SHORT_GAP)) {
		state->missing += lead;
	}
	state->next_count = number + p->segments;
	return 0;
}

/* From this the daemon can tell when two nodes stamp the packets of one flow. */
static __always_inline void note_stamp(const struct packet *p, struct flow_state *state)
{
	if (p->fragment || p->protocol == IPPROTO_AH || is_further_segment(p, state))
		return;
	state->last_number = number_of(p);
	state->numbered++;
}
