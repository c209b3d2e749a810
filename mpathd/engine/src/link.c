/* The sending side of a link. Stages: queue, shape and mark, emulate loss and delay, send.
 *
 * The shaper works in bursts, to save wake-ups and system calls. Delays and limits are those of
 * the smooth queue that the bursts stand for, so that no law sees the bursts.
 */
#include "engine.h"

#define SUBQUEUES 1024
/* Unused sending time that is kept. The first absorbs the bursts of pacers and earlier links;
 * the second makes up for a late timer.
 */
#define IDLE_CREDIT (8 * MS)
#define BUSY_CREDIT (40 * MS)
#define FULL_PACKET 1500
#define FAIR_MARK_DELAY (4 * MS) /* a burst within its fair share waits for less */
#define PROBE_ROOM 32768         /* probes may exceed the limit, or overload would silence them */
#define LONGEST_CHARGE (4 * MS)  /* heartbeats alone must not fill a very slow link */

static void mark_pending(struct engine *e, struct link *l) {
    if (!l->dirty) {
        l->dirty = true;
        l->next_dirty = e->dirty;
        e->dirty = l;
    }
}

static void shaper_due(struct engine *e, struct timer *t) { mark_pending(e, OWNER(t, struct link, shaper)); }

static void delay_due(struct engine *e, struct timer *t) {
    mark_pending(e, OWNER(t, struct link, delay_line));
}

struct link *link_set(struct engine *e, uint8_t tag, const struct link_settings *settings) {
    struct link *l = e->links[tag];
    if (!l) {
        if (!(l = calloc(1, sizeof *l)) || !fair_init(&l->queue, SUBQUEUES)) {
            free(l);
            return NULL;
        }
        l->tag = tag;
        l->socket = -1;
        l->mtu = UINT16_MAX;
        l->last_data = LONG_AGO;
        l->meter.since = e->now;
        l->shaper.fire = shaper_due;
        l->delay_line.fire = delay_due;
        e->links[tag] = l;
    }
    if (l->next_free > e->now && settings->rate != l->set.rate)
        l->next_free = e->now;
    l->set = *settings;
    l->overhead = settings->ipv6 ? 48 : 28;
    if (l->queue.bytes)
        mark_pending(e, l);
    return l;
}

void link_flush(struct engine *e, struct link *l) {
    struct bucket *b;
    for (struct packet *p; (p = fair_pop(&l->queue, &b)); l->count.drops++)
        DROP(e, p, link_down);
    timer_cancel(e, &l->shaper);
}

void link_remove(struct engine *e, struct link *l) {
    link_flush(e, l);
    for (struct packet *p; (p = queue_pop(&l->delayed)) || (p = queue_pop(&l->outbox));)
        DROP(e, p, link_down);
    for (unsigned i = 0; i < HALVES; i++)
        if (l->halves[i])
            DROP(e, l->halves[i], fragment);
    timer_cancel(e, &l->delay_line);
    timer_cancel(e, &l->beat);
    if (l->dirty) {
        struct link **place = &e->dirty;
        while (*place != l)
            place = &(*place)->next_dirty;
        *place = l->next_dirty;
    }
    e->links[l->tag] = NULL;
    free(l->queue.buckets);
    free(l);
}

static ns sending_time(const struct link *l, double bytes) {
    return l->set.rate ? (ns)(bytes * SECOND / l->set.rate) : 0;
}

ns link_queue_delay(const struct engine *e, const struct link *l) {
    if (!l->set.rate)
        return 0;
    ns start = MAX(l->next_free, e->now - BUSY_CREDIT);
    return MAX(0, start + sending_time(l, l->queue.bytes) - e->now);
}

static void limit_credit(const struct engine *e, struct link *l) {
    l->next_free = MAX(l->next_free, e->now - (l->queue.bytes ? BUSY_CREDIT : IDLE_CREDIT));
}

static void overflow(struct engine *e, struct link *l, struct packet *p) {
    l->count.drops++;
    l->count.dropped += p->cost;
    DROP(e, p, link_queue);
}

static bool drop_from_longest(struct engine *e, struct link *l) {
    struct bucket *b = fair_longest(&l->queue);
    struct packet *after = NULL, *p = b ? b->packets.head : NULL;
    for (; p && wire_type(data(p)) == PROBE; p = p->next)
        after = p;
    if (p)
        overflow(e, l, fair_take(&l->queue, b, after));
    return p;
}

void link_enqueue(struct engine *e, uint8_t tag, struct packet *p) {
    struct link *l = e->links[tag];
    if (!l || !l->up) {
        l ? (l->count.drops++, DROP(e, p, link_down)) : DROP(e, p, no_link);
        return;
    }
    const uint8_t *header = data(p);
    bool probe = wire_type(header) == PROBE;
    if (!probe) {
        if (e->now - l->last_data >= IDLE_AFTER) {
            link_measure(e, l);
            engine_news(e);
        }
        l->last_data = e->now;
    }
    p->time = e->now;
    p->cost = p->length + l->overhead;
    l->count.arrived += p->cost;
    limit_credit(e, l);

    ns limit = MAX(l->set.buffer, sending_time(l, 2 * FULL_PACKET));
    if ((probe || !l->set.fair) &&
        link_queue_delay(e, l) > limit + (probe ? sending_time(l, PROBE_ROOM) : 0)) {
        overflow(e, l, p);
        return;
    }
    uint32_t key = 0;
    if (l->set.fair)
        key = mix(get32(header + H_INGRESS),
                  (uint64_t)get16(header + H_FLOW) << 40 | (uint64_t)(header[H_FLAGS] & F_SLOT) << 32);
    fair_push(&l->queue, key, p);
    while (l->set.fair && !probe && link_queue_delay(e, l) > limit)
        if (!drop_from_longest(e, l)) {
            struct bucket *b; /* the longest queue holds only probes */
            struct packet *next = fair_pop(&l->queue, &b);
            if (!next)
                break;
            overflow(e, l, next);
        }
    if (!l->shaper.index)
        mark_pending(e, l);
}

static void depart(struct engine *e, struct link *l, struct packet *p) {
    put64(data(p) + H_COOKIE, l->cookie);
    if (wire_type(data(p)) != FRAGMENT)
        p->traffic_class = ecn_encapsulate(l, data(p));
    /* Control messages stay whole, since some of them are there to test the MTU. */
    if (p->cost > l->mtu && wire_type(data(p)) != CONTROL) {
        l->fragment_id++;
        l->next_free += sending_time(l, 2 * SHORT_HEADER + l->overhead);
        l->count.arrived += 2 * SHORT_HEADER + l->overhead;
        for (int second = 0; second < 2; second++) {
            struct packet *half = fragment_cut(e, l, p, second);
            if (half)
                depart(e, l, half);
        }
        packet_free(e, p);
        return;
    }
    l->count.tx_packets++;
    l->count.tx_bytes += p->cost;
    if (wire_is_mtu_probe(data(p)))
        l->count.tx_probe_bytes += p->cost;
    if (l->set.loss && (engine_random(e) >> 11) * 0x1p-53 < l->set.loss) {
        DROP(e, p, emulated_loss);
    } else if (l->set.delay || l->delayed.head) {
        p->time = e->now + l->set.delay;
        queue_push(&l->delayed, p);
    } else {
        queue_push(&l->outbox, p);
    }
}

/* Heartbeats, control messages and replies skip the queue, so that overload cannot hide them. */
void link_express(struct engine *e, struct link *l, struct packet *p) {
    p->cost = p->length + l->overhead;
    ns time = sending_time(l, p->cost);
    if (time < LONGEST_CHARGE) {
        limit_credit(e, l);
        l->next_free += time;
        l->count.arrived += p->cost;
    }
    depart(e, l, p);
    mark_pending(e, l);
}

static void shape(struct engine *e, struct link *l) {
    ns threshold = MAX(sending_time(l, 2 * FULL_PACKET), l->set.fair ? FAIR_MARK_DELAY : 0);
    l->next_free = MAX(l->next_free, e->now - BUSY_CREDIT);
    struct bucket *b;
    for (struct packet *p; l->next_free <= e->now && (p = fair_pop(&l->queue, &b));) {
        uint8_t *header = data(p);
        ns waited = l->set.rate ? MAX(0, l->next_free - p->time) : 0;
        bool congested = waited > threshold;
        if (congested && header[H_MARKS] < UINT8_MAX)
            header[H_MARKS]++;
        if (wire_type(header) == PROBE)
            probe_stamp(e, l, header, waited, congested);
        l->count.waits++;
        l->count.waited += waited;
        l->next_free += sending_time(l, p->cost);
        depart(e, l, p);
    }
    if (l->queue.bytes)
        timer_set(e, &l->shaper, on_grid(l->next_free, l->set.rate > 200e6 ? MS / 2 : 2 * MS));
    else
        timer_cancel(e, &l->shaper);
}

void links_send(struct engine *e) {
    while (e->dirty) {
        struct link *l = e->dirty;
        e->dirty = l->next_dirty;
        l->dirty = false;
        if (l->queue.bytes)
            shape(e, l);
        /* Leaving up to half a step early keeps the mean delay right. */
        ns step = MIN(MAX(l->set.delay / 4, 1), MS / 2);
        while (l->delayed.head && l->delayed.head->time - step / 2 <= e->now)
            queue_push(&l->outbox, queue_pop(&l->delayed));
        if (l->delayed.head)
            timer_set(e, &l->delay_line, on_grid(l->delayed.head->time - step / 2, step));
        if (l->outbox.head)
            e->sink->send(e, l, l->outbox.head);
        for (struct packet *p; (p = queue_pop(&l->outbox));)
            packet_free(e, p);
    }
}
