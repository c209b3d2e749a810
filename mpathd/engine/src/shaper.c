/* A link's queue. Stages: queue or drop, wait for the token bucket and the gate, mark.
 *
 * The shaper works in bursts, to save wake-ups and system calls. Delays and limits are those of
 * the smooth queue that the bursts stand for, so that no law sees the bursts.
 */
#include "shaper.h"

#include "engine.h"
#include "fair.h"
#include "gate.h"
#include "link.h"
#include "meter.h"
#include "packet.h"
#include "sink.h"
#include "timer.h"
#include "transmit.h"
#include "wire.h"

#define SUBQUEUES 1024
/* Unused sending time that is kept. The first absorbs the bursts of pacers and earlier links;
 * the second makes up for a late timer.
 */
#define IDLE_CREDIT (8 * MS)
#define BUSY_CREDIT (40 * MS)
#define FAIR_MARK_DELAY (4 * MS) /* a burst within its fair share waits for less */
#define PROBE_ROOM 32768         /* probes may exceed the limit, or overload would silence them */
#define MOST_HELD (4 << 20)      /* by an unshaped link that has stalled */
#define MOST_QUEUED (20 * MS)    /* a slow link's window has room for far more */
#define LONGEST_CHARGE (4 * MS)  /* heartbeats alone must not fill a very slow link */
/* What skips the queue is never dropped, so a debt for all of it could shut data out for good. */
#define MOST_BYPASS_SHARE 0.5
#define BYPASS_CREDIT (40 * MS)

static void due(struct engine *e, struct timer *t) {
    link_mark_dirty(e, OWNER(t, struct link, shaper.timer));
}

bool shaper_init(struct shaper *s) {
    s->timer.fire = due;
    return fair_init(&s->queue, SUBQUEUES);
}

static ns sending_time(const struct link *l, double bytes) {
    return l->set.rate ? (ns)(bytes * SECOND / l->set.rate) : 0;
}

ns shaper_delay(const struct engine *e, const struct link *l) {
    if (!l->set.rate)
        return 0;
    ns start = MAX(l->shaper.next_free, e->now - BUSY_CREDIT);
    return MAX(0, start + sending_time(l, l->shaper.queue.bytes) - e->now);
}

bool shaper_has_room(const struct engine *e, const struct link *l) {
    return gate_has_room(e, l) && (!l->gate.window || shaper_delay(e, l) < MOST_QUEUED);
}

static void limit_credit(const struct engine *e, struct link *l) {
    ns credit = l->shaper.queue.bytes ? BUSY_CREDIT : IDLE_CREDIT;
    l->shaper.next_free = MAX(l->shaper.next_free, e->now - credit);
}

static void overflow(struct engine *e, struct link *l, struct packet *p) {
    l->count.drops++;
    l->count.dropped += p->cost;
    DROP(e, p, link_queue);
}

static bool drop_from_longest(struct engine *e, struct link *l) {
    struct bucket *b = fair_longest(&l->shaper.queue);
    struct packet *after = NULL, *p = b ? b->packets.head : NULL;
    for (; p && wire_type(data(p)) == PROBE; p = p->next)
        after = p;
    if (p)
        overflow(e, l, fair_take(&l->shaper.queue, b, after));
    return p;
}

static void enqueue(struct engine *e, struct link *l, struct packet *p) {
    const uint8_t *header = data(p);
    bool probe = wire_type(header) == PROBE;
    p->time = e->now;
    p->cost = p->length + l->overhead;
    l->count.arrived += p->cost;
    limit_credit(e, l);

    ns limit = MAX(l->set.buffer, sending_time(l, 2 * FULL_PACKET));
    /* The rate may have dipped since the flows heard it. */
    if (l->gate.window && shaper_has_room(e, l))
        limit = MAX(limit, shaper_delay(e, l) + sending_time(l, p->cost));
    if (((probe || !l->set.fair) &&
         shaper_delay(e, l) > limit + (probe ? sending_time(l, PROBE_ROOM) : 0)) ||
        (!l->set.rate && l->shaper.queue.bytes > MOST_HELD && !gate_passes(e, l))) {
        overflow(e, l, p);
        return;
    }
    uint32_t key = 0;
    if (l->set.fair)
        key = mix(get32(header + H_INGRESS), (uint64_t)get16(header + H_FLOW) << 40 |
                                                 (uint64_t)(header[H_FLAGS] & F_SLOT) << 32);
    fair_push(&l->shaper.queue, fair_find(&l->shaper.queue, key), p);
    while (l->set.fair && !probe && shaper_delay(e, l) > limit)
        if (!drop_from_longest(e, l)) {
            struct bucket *b; /* the longest queue holds only probes */
            struct packet *next = fair_pop(&l->shaper.queue, &b);
            if (!next)
                break;
            overflow(e, l, next);
        }
    if (!l->shaper.timer.index)
        link_mark_dirty(e, l);
}

void shaper_enqueue(struct engine *e, uint8_t tag, struct packet *p) {
    struct link *l = e->links[tag];
    if (!l || !l->up) {
        l ? (l->count.drops++, DROP(e, p, link_down)) : DROP(e, p, no_link);
        return;
    }
    if (wire_type(data(p)) != PROBE) {
        if (!link_active(l, e->now)) {
            meter_update(e, l);
            sink_notify(e);
        }
        l->last_data = e->now;
    }
    enqueue(e, l, p);
}

/* For bytes that did not pass through the queue. */
static void charge(struct link *l, unsigned bytes) {
    if (bytes) {
        l->shaper.next_free += sending_time(l, bytes);
        l->count.arrived += bytes;
    }
}

/* Heartbeats, control messages and replies skip the queue, so that overload cannot hide them. */
void shaper_bypass(struct engine *e, struct link *l, struct packet *p) {
    if (l->set.encrypt && !l->keys.sending) {
        packet_free(e, p); /* no loss: these are repeated until the link works */
        return;
    }
    struct shaper *s = &l->shaper;
    p->cost = p->length + l->overhead;
    ns time = sending_time(l, p->cost);
    if (time < LONGEST_CHARGE && s->bypass_free <= e->now) {
        s->bypass_free = MAX(s->bypass_free, e->now - BYPASS_CREDIT);
        s->bypass_free += (ns)(time / MOST_BYPASS_SHARE);
        limit_credit(e, l);
        charge(l, p->cost);
    }
    charge(l, transmit(e, l, p));
    link_mark_dirty(e, l);
}

void shaper_run(struct engine *e, struct link *l) {
    ns threshold = MAX(sending_time(l, 2 * FULL_PACKET), l->set.fair ? FAIR_MARK_DELAY : 0);
    l->shaper.next_free = MAX(l->shaper.next_free, e->now - BUSY_CREDIT);
    struct bucket *b;
    struct packet *p;
    while (l->shaper.next_free <= e->now && gate_passes(e, l) &&
           (p = fair_pop(&l->shaper.queue, &b))) {
        uint8_t *header = data(p);
        ns waited = l->set.rate ? MAX(0, l->shaper.next_free - p->time) : 0;
        bool congested = waited > threshold;
        if (congested && header[H_MARKS] < UINT8_MAX)
            header[H_MARKS]++;
        if (wire_type(header) == PROBE)
            meter_record(e, l, header, waited, congested);
        l->count.waits++;
        l->count.waited += waited;
        l->shaper.next_free += sending_time(l, p->cost);
        charge(l, transmit(e, l, p));
    }
    /* Every heartbeat, sent or received, tries a shut gate again. */
    if (l->shaper.queue.bytes && gate_passes(e, l))
        timer_set(e, &l->shaper.timer, on_grid(l->shaper.next_free, burst_grid(l->set.rate)));
    else
        timer_cancel(e, &l->shaper.timer);
}

void shaper_flush(struct engine *e, struct link *l) {
    struct bucket *b;
    for (struct packet *p; (p = fair_pop(&l->shaper.queue, &b)); l->count.drops++)
        DROP(e, p, link_down);
    timer_cancel(e, &l->shaper.timer);
}
