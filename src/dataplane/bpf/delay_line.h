/* Makes packets wait, by sending them round a veth pair until they are due.
 *
 * Where the kernel has fq, that keeps each packet at the line's start until its time. Otherwise the qdisc
 * there takes a millisecond over a frame of SPACER_BYTES, and no time over any other. One such spacer
 * then goes ahead of all the packets on each lap. ../delay_line.rs builds the line.
 *
 * In the line, skb->mark is odd for a packet, and is its key in `waiters`. A spacer's is even.
 */
#pragma once

#include "maps.h"

/* The latest spacer. Should two CPUs each send one, the other counts for nothing when it ends. */
struct spacer {
	__u64 sent; /* 0 once it has reached the end */
	__u32 mark;
};

MAP(spacer, ARRAY, __u32, struct spacer, 1, 0);

static __always_inline __u32 waiter_key(__u64 hash)
{
	return hash | 1;
}

static __always_inline bool is_spacer(const struct __sk_buff *skb)
{
	return !(skb->mark & 1);
}

static __always_inline struct spacer *latest_spacer(void)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(&spacer, &zero);
}

/* Sends a clone into the line. Returns whether the line took it. */
static __always_inline bool clone_to_line(struct __sk_buff *skb, const struct node *node, __u32 mark,
					  __u32 marks)
{
	__u32 own_mark = skb->mark, priority = skb->priority;
	long error;

	skb->mark = mark;
	skb->priority = MARK | marks;
	error = bpf_clone_redirect(skb, node->delay_line, 0);
	skb->mark = own_mark;
	skb->priority = priority;
	return !error;
}

static __always_inline int retire_spacer(const struct __sk_buff *skb)
{
	struct spacer *latest = latest_spacer();

	if (latest && latest->mark == skb->mark)
		latest->sent = 0;
	return TC_ACT_STOLEN;
}

/* The program cannot make a frame, so a spacer begins as a clone of a waiting packet. */
static __always_inline int become_spacer(struct __sk_buff *skb)
{
	return bpf_skb_change_tail(skb, SPACER_BYTES, 0) ? retire_spacer(skb) : TC_ACT_OK;
}

/* Has fq keep a packet until it is due. It still comes round often enough not to be taken for lost. */
static __always_inline void set_time(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	const struct waiter *waiter = bpf_map_lookup_elem(&waiters, &key);
	__u64 now = bpf_ktime_get_ns(), latest = now + LOST_AFTER_NS / 4;
	__u64 due = waiter && waiter->look.due > now ? waiter->look.due : now + LAP_NS;

	skb->tstamp = due < latest ? due : latest;
	/* One queue, in which packets of one time keep their order. */
	bpf_set_hash(skb, 1);
}

/* Sends a packet from the line's end back to its start, behind a spacer. */
static __always_inline int go_round(struct __sk_buff *skb, const struct node *node, __u64 now)
{
	struct spacer *latest = node->line_is_timed ? NULL : latest_spacer();

	if (latest && (!latest->sent || (__s64)(now - latest->sent) > (__s64)LOST_AFTER_NS)) {
		latest->sent = now;
		latest->mark += 2;
		if (!clone_to_line(skb, node, latest->mark, MARK_SPACER))
			latest->sent = 0;
	}
	skb->priority = MARK;
	return bpf_redirect(node->delay_line, 0);
}
