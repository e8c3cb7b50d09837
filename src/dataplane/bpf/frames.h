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

/* Only the nodes that name a broadcast's port know it for data, so no node counts it. */
static __always_inline bool is_for_group(struct __sk_buff *skb, const struct ethhdr *eth)
{
	__be32 address = 0;

	if (eth->h_dest[0] == 0x01 || skb->protocol == bpf_htons(ETH_P_IPV6))
		return true;
	bpf_skb_load_bytes(skb, ETH_HLEN + offsetof(struct iphdr, daddr), &address, sizeof(address));
	return is_v4_group(address);
}

static __noinline int count_frame(struct __sk_buff *skb, __u32 interface, __u32 is_sent)
{
	struct ethhdr eth __attribute__((aligned(8)));

	if (bpf_skb_load_bytes(skb, 0, &eth, sizeof(eth)) || !is_for_group(skb, &eth))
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
