/* Reads and rewrites Ethernet frames that carry IPv4 or IPv6.
 *
 * Functions that are not static are verified once, on their own, which keeps loading quick. The
 * verifier takes their pointer arguments to be possibly null. None takes the skb, which would
 * need a kernel built with BTF.
 */
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "maps.h"

#define UDP_HLEN 8
#define CONTROL_PORT 269 /* RFC 5498 */
/* The verifier needs a bound, and RFC 8200's recommended order has five that we step over. */
#define MAX_EXTENSION_HEADERS 8

/* Places in the IP headers, in 16-bit words. */
#define V4_ID_WORD 2
#define V4_TTL_WORD 4
#define V4_CHECKSUM_WORD 5
#define V4_GROUP_WORD 8
#define V6_GROUP_TAIL_WORD 18
#define V4_HEADER_WORDS 10
#define V4_OPTION_WORDS 20 /* at most */

#define V4_DONT_FRAGMENT 0x4000
#define V4_MORE_FRAGMENTS 0x2000
#define V4_FRAGMENT_OFFSET 0x1fff
#define V6_FRAGMENT_OFFSET 0xfff8
#define V6_MORE_FRAGMENTS 1
#define V6_FLOW_LABEL 0xfffff
#define V6_LINK_LOCAL_SCOPE 2
#define LIMITED_BROADCAST 0xffffffff

/* ICMPv6 types: RFC 2710's query, report and done are in a row, and RFC 3810 adds a report. */
#define MLD_QUERY 130
#define MLD_DONE 132
#define MLD_V2_REPORT 143

/* The start of either IP header, with the stamp, the TTL and the checksum. */
#define MUTABLE_BYTES 12

enum kind { OTHER, MALFORMED, CONTROL, MEMBERSHIP, DATA };

struct headers {
	__u16 padding;
	struct ethhdr eth;
	union {
		struct iphdr v4;
		struct ipv6hdr v6;
		__u16 words[20];
		__u64 quads[5];
	};
};

struct packet {
	struct headers headers;
	struct flow flow;
	/* The first bytes after the IP headers, less any UDP checksum. */
	union {
		__u64 quads[4];
		__u16 words[16];
		__u8 bytes[32];
	} payload;
	__u64 identity; /* the stamp, or a fragment's ID and offset */
	__u64 now;
	__u32 length; /* of the IP packet */
	__u32 offset; /* of the payload within it */
	__u32 segments; /* more than one with segmentation offload */
	__u8 v6, protocol, ttl;
	__u8 fragment, later_fragment;
	__u8 routable;
	__u8 link_local;
	__u8 interface; /* where it came in */
	__u8 has_more;	/* fragments follow it */
	__u8 is_late;	/* this and `age` are set by follow() */
	__u16 fragment_offset; /* in units of eight bytes */
	__u32 age;	       /* in ticks, at most */
};

static __always_inline __u16 fold(__u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline __u64 source_mac(const struct packet *p)
{
	__u64 mac = 0;

	__builtin_memcpy(&mac, p->headers.eth.h_source, ETH_ALEN);
	return mac;
}

/* Whether a connected socket owns the packet. fq queues such packets by socket, and not by hash. */
static __always_inline bool is_connected(const struct __sk_buff *skb)
{
	const struct bpf_sock *socket = skb->sk;

	return socket && socket->state != BPF_TCP_CLOSE;
}

/* Loads `length` bytes, which may be none, into `room`. */
static __always_inline bool load(struct __sk_buff *skb, __u32 offset, void *to, __u64 length,
				 const __u64 room)
{
	__u64 last = length - 1;

	/* Linux 6.1's verifier learns no bound from `length != 0`. The barriers keep the
	 * compiler from turning this back into that.
	 */
	asm volatile("" : "+r"(last));
	if (last >= room)
		return !length;
	asm volatile("" : "+r"(last));
	return !bpf_skb_load_bytes(skb, offset, to, last + 1);
}

static __always_inline bool load_headers(struct __sk_buff *skb, struct headers *headers, bool v6)
{
	__u32 length = ETH_HLEN + (v6 ? sizeof(headers->v6) : sizeof(headers->v4));

	return !bpf_skb_load_bytes(skb, 0, &headers->eth, length);
}

static __always_inline bool is_v4_group(__be32 address)
{
	return (address & bpf_htonl(0xf0000000)) == bpf_htonl(0xe0000000);
}

/* All the broadcasts of one source are one flow, whose group is 255.255.255.255. */
static __always_inline void read_flow(const struct headers *headers, bool v6, struct flow *flow)
{
	if (v6) {
		flow->source = (struct address){ { headers->quads[1], headers->quads[2] } };
		flow->group = (struct address){ { headers->quads[3], headers->quads[4] } };
		return;
	}
	__u32 *source = (__u32 *)&flow->source, *group = (__u32 *)&flow->group;

	flow->source.half[0] = flow->group.half[0] = 0;
	source[2] = group[2] = bpf_htonl(0xffff);
	source[3] = headers->v4.saddr;
	group[3] = is_v4_group(headers->v4.daddr) ? headers->v4.daddr : LIMITED_BROADCAST;
}

/* An IPv6 fragment has its identity in an extension header instead. */
static __always_inline __u32 identity_of(const struct headers *headers, bool v6)
{
	if (v6)
		return *(const __be32 *)&headers->v6 & bpf_htonl(V6_FLOW_LABEL);
	return (__u32)headers->v4.id << 16 |
	       (headers->v4.frag_off & bpf_htons(V4_MORE_FRAGMENTS | V4_FRAGMENT_OFFSET));
}

/* The low 16 bits of the stamp, which end in its count. */
static __always_inline __u32 number_of(const struct packet *p)
{
	return bpf_ntohs(p->v6 ? p->headers.words[1] : p->headers.words[V4_ID_WORD]);
}

/* What must fit an MTU: the packet, or one of its segments. */
static __always_inline __u32 length_on_link(const struct __sk_buff *skb, const struct packet *p)
{
	return skb->gso_size ? p->offset + UDP_HLEN + skb->gso_size : p->length;
}

static __always_inline bool checksum_holds(struct __sk_buff *skb, const struct packet *p)
{
	__u64 extra = p->offset - sizeof(struct iphdr);
	__u32 sum = 0;

	for (int i = 0; i < V4_HEADER_WORDS; i++)
		sum += p->headers.words[i];
	if (extra) {
		__u16 options[V4_OPTION_WORDS] = {};

		if (!load(skb, ETH_HLEN + sizeof(struct iphdr), options, extra, sizeof(options)))
			return false;
		for (int i = 0; i < V4_OPTION_WORDS; i++)
			sum += options[i];
	}
	return fold(sum) == 0xffff;
}

static __always_inline enum kind parse_v4(struct __sk_buff *skb, struct packet *p)
{
	const struct iphdr *ip = &p->headers.v4;
	__u32 group = bpf_ntohl(ip->daddr), source = bpf_ntohl(ip->saddr);

	if (group >> 28 != 0xe && ip->protocol != IPPROTO_UDP)
		return OTHER;
	/* In 224.0.0.0/4, but not in the link-local 224.0.0.0/24. */
	p->routable = group >> 28 == 0xe && group >> 8 != 0xe00000 && source;
	p->link_local = group >> 8 == 0xe00000 && source;
	p->length = bpf_ntohs(ip->tot_len);
	p->offset = ip->ihl * 4;
	p->protocol = ip->protocol;
	p->ttl = ip->ttl;
	p->fragment = !!(ip->frag_off & bpf_htons(V4_MORE_FRAGMENTS | V4_FRAGMENT_OFFSET));
	p->later_fragment = !!(ip->frag_off & bpf_htons(V4_FRAGMENT_OFFSET));
	p->has_more = !!(ip->frag_off & bpf_htons(V4_MORE_FRAGMENTS));
	p->fragment_offset = bpf_ntohs(ip->frag_off) & V4_FRAGMENT_OFFSET;
	p->identity = identity_of(&p->headers, false);
	if (ip->version != 4 || p->offset < sizeof(*ip) || source >> 28 >= 0xe || source >> 24 == 127)
		return MALFORMED;
	return checksum_holds(skb, p) ? DATA : MALFORMED;
}

/* Steps over one extension header. Returns 1 if it did, 0 at the payload, -1 on a fault. */
static __noinline int skip_extension(struct __sk_buff *skb, struct packet *p)
{
	struct {
		__u8 next, length;
		__be16 offset;
		__be32 id;
	} header;

	if (p->later_fragment)
		return 0;
	if (p->protocol != IPPROTO_HOPOPTS && p->protocol != IPPROTO_ROUTING &&
	    p->protocol != IPPROTO_DSTOPTS && p->protocol != IPPROTO_FRAGMENT)
		return 0;
	if (bpf_skb_load_bytes(skb, ETH_HLEN + p->offset, &header, sizeof(header)))
		return -1;
	if (p->protocol == IPPROTO_FRAGMENT) {
		p->fragment = true;
		p->later_fragment = !!(header.offset & bpf_htons(V6_FRAGMENT_OFFSET));
		p->has_more = bpf_ntohs(header.offset) & V6_MORE_FRAGMENTS;
		p->fragment_offset = bpf_ntohs(header.offset) >> 3;
		p->identity = (__u64)header.id << 16 | header.offset;
		header.length = 0;
	}
	p->protocol = header.next;
	p->offset += (header.length + 1) * 8;
	return 1;
}

static __always_inline enum kind parse_v6(struct __sk_buff *skb, struct packet *p)
{
	const struct ipv6hdr *ip = &p->headers.v6;
	const __u8 *group = ip->daddr.in6_u.u6_addr8;

	if (group[0] != 0xff && ip->nexthdr != IPPROTO_UDP)
		return OTHER;
	__u8 scope = group[0] == 0xff && (p->flow.source.half[0] | p->flow.source.half[1]) ? group[1] & 0x0f : 0;

	p->routable = scope > V6_LINK_LOCAL_SCOPE;
	p->link_local = scope == V6_LINK_LOCAL_SCOPE;
	p->length = sizeof(*ip) + bpf_ntohs(ip->payload_len);
	p->offset = sizeof(*ip);
	p->protocol = ip->nexthdr;
	p->ttl = ip->hop_limit;
	p->identity = identity_of(&p->headers, true);
	if (ip->version != 6 || ip->saddr.in6_u.u6_addr8[0] == 0xff)
		return MALFORMED;
	for (int i = 0; i <= MAX_EXTENSION_HEADERS; i++) {
		int step = skip_extension(skb, p);

		if (step <= 0)
			return step ? MALFORMED : DATA;
	}
	return MALFORMED;
}

static __always_inline int parse_payload(struct __sk_buff *skb, struct packet *p)
{
	if (p->offset > p->length || ETH_HLEN + p->length > skb->len)
		return MALFORMED;
	__u64 length = p->length - p->offset;
	__u64 wanted = length < sizeof(p->payload) ? length : sizeof(p->payload);

	if (!load(skb, ETH_HLEN + p->offset, &p->payload, wanted, sizeof(p->payload)))
		return MALFORMED;
	if (p->later_fragment)
		return DATA;
	if (p->protocol == IPPROTO_UDP) {
		__u32 claimed = bpf_ntohs(p->payload.words[2]);

		if (length < UDP_HLEN || claimed < UDP_HLEN || (claimed > length && !p->fragment))
			return MALFORMED;
		/* With checksum offload, two copies of one packet can differ here. */
		p->payload.words[3] = 0;
		return !p->routable && p->payload.words[1] == bpf_htons(CONTROL_PORT) ? CONTROL : DATA;
	}
	__u8 type = p->payload.bytes[0];
	bool mld = p->protocol == IPPROTO_ICMPV6 &&
		   ((type >= MLD_QUERY && type <= MLD_DONE) || type == MLD_V2_REPORT);

	return (p->v6 ? mld : p->protocol == IPPROTO_IGMP) ? MEMBERSHIP : DATA;
}

/* Does nothing, but the verifier takes it that `p` may have changed. It then checks what follows
 * once, and not once for each way in which a packet can be parsed.
 */
__noinline int blur(struct packet *p)
{
	asm volatile("" : : "r"(p) : "memory");
	return 0;
}

/* Only UDP leaves its link: the rest is how hosts and routers find each other there. */
__noinline int is_named_link_local(const struct packet *p)
{
	if (!p || !p->link_local || p->protocol != IPPROTO_UDP)
		return false;
	const struct rule *rule = longest_match(&groups, &p->flow.group);

	return rule && rule->link_local;
}

/* Only the first fragment of a datagram has its port. */
__noinline int is_named_broadcast(const struct packet *p)
{
	if (!p || p->v6 || p->protocol != IPPROTO_UDP)
		return false;
	const struct iphdr *ip = &p->headers.v4;
	__u64 datagram = (__u64)ip->saddr << 32 | ip->id;
	__be32 address = ip->daddr;
	__be16 port = p->payload.words[1];

	if (!ip->saddr || (!p->later_fragment && !bpf_map_lookup_elem(&broadcast_ports, &port)))
		return false;
	if (address != LIMITED_BROADCAST && !bpf_map_lookup_elem(&subnets, &address))
		return false;
	if (!p->fragment)
		return true;
	__u64 now = bpf_ktime_get_ns();
	const __u64 *began = bpf_map_lookup_elem(&split_broadcasts, &datagram);

	if (p->later_fragment)
		return began && is_within(now, *began, LONGEST_REPAIR_NS);
	bpf_map_update_elem(&split_broadcasts, &datagram, &now, BPF_ANY);
	return true;
}

/* Fills in a zeroed `p`. Only packets that may leave their link are DATA or MALFORMED. */
static __noinline int parse(struct __sk_buff *skb, struct packet *p)
{
	enum kind kind;

	p->segments = skb->gso_segs ?: 1;
	p->v6 = skb->protocol == bpf_htons(ETH_P_IPV6);
	if (!load_headers(skb, &p->headers, p->v6)) {
		bpf_skb_load_bytes(skb, 0, &p->headers.eth, ETH_HLEN);
		return p->headers.eth.h_dest[0] & 1 ? MALFORMED : OTHER;
	}
	read_flow(&p->headers, p->v6, &p->flow);
	kind = p->v6 ? parse_v6(skb, p) : parse_v4(skb, p);
	blur(p);
	if (kind == DATA)
		kind = parse_payload(skb, p);
	blur(p);
	if (p->routable || (kind != DATA && kind != MALFORMED))
		return kind;
	return kind == DATA && (is_named_link_local(p) || is_named_broadcast(p)) ? DATA : OTHER;
}

/* RFC 1624, equation 3. */
static __always_inline void set_v4_word(struct headers *headers, int index, __u16 value)
{
	__u32 sum = (__u16)~headers->words[V4_CHECKSUM_WORD] + (__u16)~headers->words[index] + value;

	headers->words[index] = value;
	headers->words[V4_CHECKSUM_WORD] = ~fold(sum);
}

static __always_inline void set_ttl(struct headers *headers, bool v6, __u8 ttl)
{
	if (v6)
		headers->v6.hop_limit = ttl;
	else
		set_v4_word(headers, V4_TTL_WORD, bpf_htons(ttl << 8 | headers->v4.protocol));
}

/* RFC 1112 section 6.4, RFC 2464 section 7. */
static __always_inline void address_to_group(struct headers *headers, bool v6)
{
	const __u8 *tail = (const __u8 *)&headers->words[v6 ? V6_GROUP_TAIL_WORD : V4_GROUP_WORD];
	__u8 *mac = headers->eth.h_dest;

	if (!v6 && !is_v4_group(headers->v4.daddr)) {
		__builtin_memset(mac, 0xff, ETH_ALEN);
		return;
	}
	mac[0] = v6 ? 0x33 : 0x01;
	mac[1] = v6 ? 0x33 : 0x00;
	mac[2] = v6 ? tail[0] : 0x5e;
	mac[3] = v6 ? tail[1] : tail[1] & 0x7f;
	mac[4] = tail[2];
	mac[5] = tail[3];
}
