/* Lets the rest of the program see an Ethernet header on bare interfaces, such as tun and WireGuard.
 *
 * On ingress the header stays, since the stack steps over it. On egress only a redirect can take it
 * off, so the finished packet is sent to the same interface once more, as UNFRAMED.
 */
#pragma once

#include "packet.h"

#define V4_FIRST_GROUP_OCTET 224

/* Gives a header to a packet for a group, or for all. Returns whether it did. */
static __noinline int add_frame(struct __sk_buff *skb)
{
	bool v6 = skb->protocol == bpf_htons(ETH_P_IPV6);
	struct ethhdr eth = { .h_dest = { 0xff, 0xff, 0xff, 0xff, 0xff, 0xff }, .h_proto = skb->protocol };
	__u32 destination = v6 ? offsetof(struct ipv6hdr, daddr) : offsetof(struct iphdr, daddr);
	__u8 first = 0;

	bpf_skb_load_bytes(skb, destination, &first, sizeof(first));
	return (IS_MARKED(skb) || first >= (v6 ? 0xff : V4_FIRST_GROUP_OCTET)) &&
	       !bpf_skb_change_head(skb, ETH_HLEN, 0) && !bpf_skb_store_bytes(skb, 0, &eth, ETH_HLEN, 0);
}

static __always_inline int remove_frame(struct __sk_buff *skb)
{
	skb->priority = UNFRAMED;
	return bpf_redirect(skb->ifindex, 0);
}
