/* Gives a broadcast for one subnet the address of the next, whose hosts would otherwise ignore it. */
#pragma once

#include "packet.h"

#define UDP_CHECKSUM_OFFSET 6

/* For an IPv4 packet that the program carries. It changes `headers` and the packet alike. */
static __always_inline void readdress(struct __sk_buff *skb, struct headers *headers,
				      const struct interface *interface)
{
	__be32 old = headers->v4.daddr, new = interface->broadcast;
	union {
		__be32 whole;
		__u16 words[2];
	} parts = { new };

	if (is_v4_group(old) || old == LIMITED_BROADCAST || old == new)
		return;
	if (!(headers->v4.frag_off & bpf_htons(V4_FRAGMENT_OFFSET)))
		bpf_l4_csum_replace(skb, ETH_HLEN + headers->v4.ihl * 4 + UDP_CHECKSUM_OFFSET, old, new,
				    BPF_F_PSEUDO_HDR | BPF_F_MARK_MANGLED_0 | sizeof(new));
	set_v4_word(headers, V4_GROUP_WORD, parts.words[0]);
	set_v4_word(headers, V4_GROUP_WORD + 1, parts.words[1]);
	bpf_skb_store_bytes(skb, ETH_HLEN, &headers->v4, sizeof(headers->v4), 0);
}
