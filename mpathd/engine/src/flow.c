/* A flow at its ingress. Stages: open, queue per connection, filter, signal delay (CoDel), pace. */
#include "flow.h"

#include <math.h>

#include "acks.h"
#include "fair.h"
#include "ip.h"
#include "packet.h"
#include "path.h"
#include "probe.h"
#include "sink.h"
#include "split.h"
#include "timer.h"
#include "wire.h"

#define CONNECTIONS 128
#define LEAST_QUEUE (192 * 1024) /* three whole TSO frames */
#define LEAST_STANDING (12 * 1024) /* of one connection, once it has outlasted a burst */
#define MOST_QUEUE (16 << 20)
#define QUEUE_TIME (100 * MS)
#define LONGEST_WAIT SECOND /* for senders that ignore every signal, and flows with no path */
#define LONGEST_RESERVE_WAIT (3 * SECOND) /* through a radio link's fade */
#define CODEL_TARGET (5 * MS)
#define CODEL_INTERVAL (100 * MS)
#define CODEL_MEMORY 16 /* intervals */
#define LONGEST_STANDBY (100 * MS) /* a more distant standby path lengthens the queue no more */
/* Unused sending time that is kept: little when idle, more to make up for a late timer. */
#define PACER_IDLE_CREDIT (2 * MS)
#define PACER_BUSY_CREDIT (10 * MS)
#define LONGEST_TURN 24000 /* bytes */
#define LEAST_TURN (20 * US)

static void pace(struct engine *, struct timer *);

static struct flow **chain_of(struct engine *e, uint32_t class_id, uint32_t egress) {
    struct flow **place = &e->flow_table[mix(class_id, (uint64_t)egress << 32) % HASH_CHAINS];
    while (*place && ((*place)->class_id != class_id || (*place)->egress != egress))
        place = &(*place)->chain;
    return place;
}

struct flow *flow_open(struct engine *e, uint32_t class_id, uint32_t egress) {
    struct flow **place = chain_of(e, class_id, egress);
    if (*place || e->flow_count == MAX_FLOWS)
        return *place;
    struct flow *f = calloc(1, sizeof *f);
    if (!f || !fair_init(&f->queue, CONNECTIONS)) {
        free(f);
        return NULL;
    }
    /* Numbers go round, so that a closed flow's is not soon reused. */
    while (e->flows[e->next_flow])
        e->next_flow = (e->next_flow + 1) % MAX_FLOWS;
    f->number = e->next_flow;
    e->next_flow = (e->next_flow + 1) % MAX_FLOWS;
    f->id = f->number + MAX_FLOWS * (random_next(&e->random) % 16);
    f->class_id = class_id;
    f->egress = egress;
    f->sequence[0] = (uint32_t)random_next(&e->random);
    f->sequence[1] = (uint32_t)random_next(&e->random);
    f->last_offer = LONG_AGO;
    f->interval = TICK;
    f->pacer.fire = pace;
    f->prober.fire = probe_fire;
    e->flow_count++;
    return e->flows[f->number] = *place = f;
}

void flow_close(struct engine *e, struct flow *f) {
    struct bucket *b;
    for (struct packet *p; (p = fair_pop(&f->queue, &b));)
        DROP(e, p, flow_closed);
    timer_cancel(e, &f->pacer);
    timer_cancel(e, &f->prober);
    *chain_of(e, f->class_id, f->egress) = f->chain;
    e->flows[f->number] = NULL;
    e->flow_count--;
    free(f->queue.buckets);
    free(f);
}

void flow_set_path(struct engine *e, struct flow *f, unsigned slot, const uint8_t *tags,
                   unsigned hops) {
    struct path *path = &f->paths[slot];
    if (path->hops == hops && !memcmp(path->tags, tags, hops))
        return;
    struct path fresh = {.hops = hops, .generation = path->generation + 1, .egress = path->egress};
    memcpy(fresh.tags, tags, hops);
    fresh.probed_at = fresh.answered_probe = LONG_AGO;
    *path = fresh;
    for (f->slots = MAX_PATHS; f->slots && !f->paths[f->slots - 1].hops;)
        f->slots--;
    if (hops)
        timer_by(e, &f->prober, e->now);
}

/* Take up new paths or rates. */
void flow_changed(struct engine *e, struct flow *f) {
    double before = f->rate;
    f->rate = split_rate(e, f);
    /* Time owed at a low rate would hold up a flow that has just been given a high one. */
    if (f->next_free > e->now && f->rate > before)
        f->next_free = e->now + (ns)((f->next_free - e->now) * before / f->rate);
    f->queue.quantum = (int32_t)MIN(MAX(f->rate * 250e-6, FULL_PACKET), 64000);
    if (f->queue.bytes && f->rate > 0)
        timer_by(e, &f->pacer,
                 before > 0 ? on_grid(MAX(f->next_free, e->now), burst_grid(f->rate)) : e->now);
    probe_schedule(e, f);
}

/* LEAST_QUEUE is for bursts: a slow flow that kept it full would drain long after it has stopped.
 * Returns whether the queue is full. The oldest packets stay, or CoDel would see no wait.
 */
static bool trim(struct engine *e, struct flow *f, struct bucket *b, double most) {
    if (b->bytes > 2 * most) {
        struct packet *last = b->packets.head;
        for (double kept = last->cost; kept < most; kept += last->cost)
            last = last->next;
        while (last->next) {
            f->count.drops++;
            DROP(e, fair_take(&f->queue, b, last), flow_queue);
        }
    }
    return b->bytes >= most;
}

void flow_enqueue(struct engine *e, struct flow *f, uint32_t connection, struct packet *p) {
    bool woke = !flow_active(f, e->now), empty = !f->queue.bytes;
    f->last_offer = e->now;
    if (woke) {
        f->activated = true;
        sink_notify(e);
        probe_schedule(e, f);
    }
    if (empty)
        f->next_free = MAX(f->next_free, e->now - PACER_IDLE_CREDIT);
    p->cost = p->length + USUAL_OVERHEAD;
    f->count.offered += p->cost;
    struct bucket *b = fair_find(&f->queue, connection);
    double timely = f->rate * (QUEUE_TIME + f->longest_rtt) / SECOND + 2 * f->reserve;
    if (b->connection.signalling && timely > 0 && timely < LEAST_QUEUE &&
        trim(e, f, b, MAX(timely, LEAST_STANDING))) {
        f->count.drops++;
        DROP(e, p, flow_queue);
        return;
    }
    if (fair_push(&f->queue, b, p) || empty)
        timer_by(e, &f->pacer, e->now);

    double limit = MIN(MAX(timely, LEAST_QUEUE), MOST_QUEUE);
    while (f->queue.bytes > limit) {
        f->count.drops++;
        DROP(e, fair_take(&f->queue, fair_longest(&f->queue), NULL), flow_queue);
    }
}

/* RFC 8289, with a target of half the round trip: the queue that CUBIC needs to keep the paths
 * full after it backs off. Standby paths count too, so that a sender's window can grow to fit a
 * slower path before it is opened. Sparse connections have queues of their own, and never wait.
 */
static bool codel_signals(ns now, const struct flow *f, struct bucket *b, ns waited) {
    struct connection *c = &b->connection;
    ns target = MAX(CODEL_TARGET, MAX(f->longest_rtt, MIN(f->standby_rtt, LONGEST_STANDBY)) / 2);
    ns interval = MAX(CODEL_INTERVAL, 2 * f->longest_rtt);
    bool in_reserve = f->reserve && f->queue.bytes < f->reserve + f->rate * target / SECOND;
    if (waited < target || b->bytes <= 2 * MAX_DATAGRAM || in_reserve) {
        c->above_until = 0;
        c->signalling = false;
        return false;
    }
    if (!c->above_until)
        c->above_until = now + interval;
    if (now < (c->signalling ? c->next_signal : c->above_until))
        return false;
    if (c->signalling) {
        c->signals++;
    } else {
        /* Section 5.5: soon after the last cycle, start at the rate that ended it. */
        uint32_t last_cycle = c->signals - c->signals_at_entry;
        bool recent = last_cycle > 1 && now - c->next_signal < CODEL_MEMORY * interval;
        c->signals = c->signals_at_entry = recent ? last_cycle : 1;
        c->next_signal = now;
        c->signalling = true;
    }
    c->next_signal += (ns)(interval / sqrt(c->signals));
    return true;
}

static void expire(struct engine *e, struct flow *f) {
    for (struct bucket *b = f->queue.buckets; b < f->queue.buckets + f->queue.size; b++) {
        while (b->packets.head && e->now - b->packets.head->time > LONGEST_WAIT) {
            f->count.drops++;
            DROP(e, fair_take(&f->queue, b, NULL), flow_delay);
        }
    }
}

/* Only those that have had to wait, since a sender is smoother with all of them. */
static void filter_acks(struct engine *e, struct flow *f, struct bucket *b) {
    while (e->now - b->packets.head->time > CODEL_TARGET &&
           ack_superseded(b->packets.head, b->packets.head->next)) {
        f->count.drops++;
        DROP(e, fair_take(&f->queue, b, NULL), superseded_ack);
    }
}

/* In the turn of a gated path, only a sparse connection goes on. */
static bool must_wait(struct engine *e, struct flow *f) {
    if (split_gated(e, f))
        while (!split_is_sparse(e, fair_next(&f->queue)))
            if (!fair_defer(&f->queue))
                return true;
    return false;
}

static void pace(struct engine *e, struct timer *timer) {
    struct flow *f = OWNER(timer, struct flow, pacer);
    /* A first link may have gone down since Python last looked. */
    f->rate = split_rate(e, f);
    if (f->rate <= 0) {
        expire(e, f);
        if (f->queue.bytes)
            timer_set(e, timer, on_grid(e->now + 1, 100 * MS));
        return;
    }
    double per_byte = SECOND / f->rate;
    f->next_free = MAX(f->next_free, e->now - PACER_BUSY_CREDIT);
    while (f->next_free <= e->now && f->queue.bytes) {
        if (must_wait(e, f)) {
            /* At a high rate, a whole burst's turn is passed at once. */
            unsigned turn = MIN(f->queue.quantum, LONGEST_TURN);
            split_pass(e, f, turn);
            f->next_free += MAX((ns)(turn * per_byte), LEAST_TURN);
            continue;
        }
        struct bucket *b = fair_next(&f->queue);
        filter_acks(e, f, b);
        struct packet *p = fair_pop(&f->queue, &b);
        ns waited = e->now - p->time;
        /* A backed-off flow states no lag. Its law must see a queue before CoDel acts on it. */
        if (!f->lag && waited > CODEL_TARGET && b->bytes > 2 * MAX_DATAGRAM) {
            f->activated = true;
            sink_notify(e);
        }
        bool stale = waited > (f->reserve ? LONGEST_RESERVE_WAIT : LONGEST_WAIT);
        if (stale || codel_signals(e->now, f, b, waited)) {
            if (stale || !ip_mark_congestion(data(p))) {
                f->count.drops++;
                DROP(e, p, flow_delay);
                continue;
            }
            f->count.ecn_marks++;
        }
        uint64_t before = f->count.sent;
        split_send(e, f, b, p);
        f->next_free += (ns)((f->count.sent - before) * per_byte);
    }
    if (f->queue.bytes)
        timer_set(e, timer, on_grid(f->next_free, burst_grid(f->rate)));
}
