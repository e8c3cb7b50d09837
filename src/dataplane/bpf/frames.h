/* Counts the frames of data on each link, from which the router tells what the link delivers. */
#pragma once

#include "packet.h"

/* The daemon makes an entry for each neighbour, and one with the broadcast address for its own. */
static __always_inline struct link_frames *frames_of(const struct __sk_buff *skb, __u32 interface,
						     const __u8 *mac)
{
	struct sender_key key __attribute__((aligned(8))) = {
		.interface = interface,
		.v6 = skb->protocol == bpf_htons(ETH_P_IPV6),
	};

	__builtin_memcpy(key.mac, mac, ETH_ALEN);
	return bpf_map_lookup_elem(&link_frames, &key);
}

static __noinline int count_frame(struct __sk_buff *skb, __u32 interface, __u32 is_sent)
{
	struct ethhdr eth __attribute__((aligned(8)));

	if (bpf_skb_load_bytes(skb, 0, &eth, sizeof(eth)))
		return 0;
	bool is_broadcast = eth.h_dest[0] & 1;

	if (!is_sent)
		__builtin_memcpy(eth.h_dest, eth.h_source, ETH_ALEN);
	else if (is_broadcast)
		__builtin_memset(eth.h_dest, 0xff, ETH_ALEN);

	struct link_frames *frames = frames_of(skb, interface, eth.h_dest);
	__u32 segments = skb->gso_segs ?: 1;

	if (!frames)
		return 0;
	if (!is_broadcast)
		__sync_fetch_and_add(is_sent ? &frames->unicasts_sent : &frames->unicasts_received, segments);
	else if (skb->len - ETH_HLEN < LARGE_FRAME * segments)
		__sync_fetch_and_add(&frames->broadcasts[0], segments);
	else
		__sync_fetch_and_add(&frames->broadcasts[1], segments);
	return 0;
}
