/* Relays a packet on the backbone only if, after a wait, a neighbour may still lack it.
 *
 * src/protocol/api/second_look.rs defines the terms. Each waiting packet draws a ticket of its flow, and
 * leaves only in its turn, so the delay line itself need not keep order.
 */
#pragma once

#include "delay_line.h"
#include "output.h"

/* Packets. One flow must leave room for the others. */
#define MAX_WAITING_OF_FLOW (MAX_WAITING / 2)

static __always_inline bool has_waiters(const struct flow_state *state)
{
	return state->tickets != state->served;
}

static __always_inline void add_coverage(struct coverage *sum, const struct coverage *more)
{
	__u64 carry = sum->quarter & more->quarter, halves = sum->half ^ more->half;

	sum->whole |= more->whole | (sum->half & more->half) | (halves & carry);
	sum->half = halves ^ carry;
	sum->quarter ^= more->quarter;
}

static __always_inline bool is_needed(const struct look *look)
{
	return look->needy & ~look->coverage.whole;
}

/* Null for a stranger. */
static __always_inline const struct sender *sender_of(const struct packet *p)
{
	struct sender_key key __attribute__((aligned(8))) = { .interface = p->interface, .v6 = p->v6 };

	__builtin_memcpy(key.mac, p->headers.eth.h_source, ETH_ALEN);
	return bpf_map_lookup_elem(&senders, &key);
}

/* Nobody else has taken in a unicast frame, so the router says apart what it stands for. */
static __always_inline struct coverage reach_of(const struct packet *p, const struct sender *sender)
{
	return is_unicast(p) ? (struct coverage){ .whole = sender->own } : sender->reach;
}

__noinline int count_later_copy(const struct packet *p, __u64 hash)
{
	if (!p)
		return 0;
	__u32 key = waiter_key(hash);
	struct waiter *waiter = bpf_map_lookup_elem(&waiters, &key);
	const struct sender *sender = sender_of(p);

	if (!waiter || !sender)
		return 0;
	struct coverage reach = reach_of(p, sender);

	bpf_spin_lock(&waiter->lock);
	add_coverage(&waiter->look.coverage, &reach);
	bpf_spin_unlock(&waiter->lock);
	return 0;
}

/* Notes whom a first copy covers, and when to look again. Returns false if there is no backbone. */
static __always_inline bool take_first_look(const struct packet *p, const struct rule *rule,
					    struct look *look)
{
	const struct backbone *backbone = backbone_of(p->v6);
	const struct sender *sender = sender_of(p);

	if (!backbone)
		return false;
	look->needy = rule->needy & backbone->slots;
	if (sender) {
		look->coverage = reach_of(p, sender);
		look->due += random_wait(sender->least_us, sender->jitter_us);
	} else {
		look->due += random_wait(backbone->least_us, backbone->jitter_us);
	}
	return true;
}

/* Whether the packet is to be relayed. If not, it is counted. */
static __always_inline bool take_second_look(const struct look *look, struct flow_state *state,
					     const struct charge *charge, __u64 now)
{
	if (!is_needed(look)) {
		add_to(&state->spared, charge->segments);
		return false;
	}
	return afford(state, charge, now) || refuse(state, charge, now);
}

/* Null if the table is full. */
static __always_inline struct waiter *new_waiter(__u32 key)
{
	__u32 zero = 0;
	const void *zeros = bpf_map_lookup_elem(&blank, &zero);

	if (!zeros || bpf_map_update_elem(&waiters, &key, zeros, BPF_NOEXIST))
		return NULL;
	return bpf_map_lookup_elem(&waiters, &key);
}

/* Sends a clone into the delay line. Returns whether there was room. */
static __always_inline bool start_waiting(struct __sk_buff *skb, const struct packet *p,
					  struct flow_state *state, const struct node *node,
					  const struct look *look, __u32 outputs)
{
	/* If the line has lost them all, it takes one more packet to find that out. */
	if (state->tickets - state->served >= MAX_WAITING_OF_FLOW &&
	    (__s64)(p->now - state->first_seen) < (__s64)LOST_AFTER_NS)
		return false;
	__u32 key = waiter_key(hash_packet(p, node->seed)), ticket;
	struct waiter *waiter = new_waiter(key);

	if (!waiter)
		return false;
	if (!has_waiters(state))
		state->first_seen = p->now;
	/* It could not leave before those ahead of it anyway. */
	if (!has_waiters(state) || state->last_due < look->due)
		state->last_due = look->due;
	ticket = draw(&state->tickets, 1);
	waiter->ticket = ticket;
	waiter->flow = p->flow;
	waiter->came = p->now;
	waiter->look = *look;
	waiter->look.due = state->last_due;
	waiter->outputs = outputs;
	waiter->charge = charge_of(p);
	waiter->mark = skb->mark;
	if (clone_to_line(skb, node, key, 0))
		return true;
	bpf_map_delete_elem(&waiters, &key);
	if (state->served == ticket)
		state->served = ticket + 1;
	return false;
}

static __noinline int decide_or_wait(struct __sk_buff *skb, const struct packet *p,
				     struct flow_state *state, const struct rule *rule,
				     const struct node *node)
{
	struct look look = { .due = p->now };
	bool looks = rule->second_look;

	if (looks && !take_first_look(p, rule, &look))
		return false;
	if (!node->delay_line)
		state->served = state->tickets;

	bool waits = node->delay_line && (look.due > p->now || has_waiters(state));

	if (!waits || (looks && !is_needed(&look))) {
		struct charge charge = charge_of(p);

		return !looks || take_second_look(&look, state, &charge, p->now);
	}
	if (start_waiting(skb, p, state, node, &look, rule->mesh))
		return false;
	/* With no room to wait, a packet on a tree is better out of order than lost. */
	if (looks)
		count(COUNT_WAIT_DROPPED);
	return !looks;
}

/* Whether a relayed packet that has passed its gate goes to the mesh now. If not, it may go later.
 * A flow that has just left the backbone queues behind those of its packets that still wait.
 */
static __always_inline bool goes_at_once(struct __sk_buff *skb, const struct packet *p,
					 struct flow_state *state, const struct rule *rule,
					 const struct node *node)
{
	return (!rule->second_look && !has_waiters(state)) || decide_or_wait(skb, p, state, rule, node);
}

static __always_inline void stop_waiting(struct __sk_buff *skb, const struct waiter *waiter,
					 struct flow_state *state, const struct node *node, __u64 now)
{
	const struct look *look = &waiter->look;
	__u32 marks = MARK_DECREMENT | (look->needy ? 0 : MARK_PACE | MARK_UNICAST);

	if (look->needy && !take_second_look(look, state, &waiter->charge, now))
		return;
	skb->mark = waiter->mark;
	/* A redirect would happen only after the flow's next packet had been given its turn. */
	clone_to(skb, node, waiter->outputs, marks);
	add_to(&state->forwarded, waiter->charge.segments);
}

/* Notes a packet that is not first. If the first has been lost, the turn goes to the next that is left. */
static __always_inline void pass_over_lost(struct flow_state *state, __u32 ticket, __u64 now)
{
	if ((__s32)(state->runner_up - state->served) <= 0 || (__s32)(ticket - state->runner_up) < 0)
		state->runner_up = ticket;
	if ((__s64)(now - state->first_seen) >= (__s64)LOST_AFTER_NS) {
		state->first_seen = now;
		state->served = state->runner_up;
	}
}

/* Deals with a packet at the end of the delay line. */
static __always_inline int come_round(struct __sk_buff *skb, const struct node *node)
{
	__u32 key = skb->mark;
	const struct waiter *waiter = bpf_map_lookup_elem(&waiters, &key);
	__u64 now = bpf_ktime_get_ns();

	if (!waiter)
		return TC_ACT_SHOT;
	struct flow_state *state = bpf_map_lookup_elem(&flows, &waiter->flow);
	__s32 ahead = state ? waiter->ticket - state->served : -1;
	bool stale = (__s64)(now - waiter->came) > (__s64)STALE_AFTER_NS;

	if (!state || ahead < 0) {
		count(COUNT_WAIT_DROPPED);
		bpf_map_delete_elem(&waiters, &key);
		return TC_ACT_SHOT;
	}
	if (ahead && !stale) {
		pass_over_lost(state, waiter->ticket, now);
		return go_round(skb, node, now);
	}

	/* It is first, or it is stale and so are those ahead of it. */
	state->first_seen = now;
	state->served = waiter->ticket;
	/* Until `departure`, a paced packet of the flow is still in the radio's qdisc. */
	if (!stale && waiter->look.needy && (now < waiter->look.due || now < state->departure))
		return go_round(skb, node, now);
	if (stale)
		count(COUNT_WAIT_DROPPED);
	else
		stop_waiting(skb, waiter, state, node, now);
	state->served = waiter->ticket + 1;
	bpf_map_delete_elem(&waiters, &key);
	return TC_ACT_STOLEN;
}
