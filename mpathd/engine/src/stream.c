/* A flow as its egress sees it. Stages: find it, drop duplicates, count, pass on to reorder.c. */
#include "stream.h"

#include "engine.h"
#include "packet.h"
#include "reorder.h"
#include "timer.h"
#include "transit.h"
#include "wire.h"

#define HISTORY (2 * RING) /* how far back a duplicate is recognised; older packets are dropped */
#define RESTART_JUMP (1 << 22) /* numbers start at random, so a jump this long is a new start */
#define FORGET_AFTER (30 * SECOND)

struct history {
    uint32_t top;
    ns recorded;
    uint64_t bits[HISTORY / 64];
};

struct stream {
    struct stream *chain;
    uint32_t ingress, epoch;
    uint16_t flow;
    bool started;
    ns used;
    struct timer timer;
    uint64_t delivered[MAX_PATHS];
    struct history *histories[2]; /* for unordered and ordered packets; made on first use */
    struct transit transit;
    struct reorder reorder;
};

static struct stream **chain_of(struct engine *e, uint32_t ingress, uint16_t flow) {
    uint32_t hash = mix(ingress ^ e->hash_seed, (uint64_t)flow << 32);
    struct stream **place = &e->streams[hash % HASH_CHAINS];
    while (*place && ((*place)->ingress != ingress || (*place)->flow != flow))
        place = &(*place)->chain;
    return place;
}

static void forget(struct engine *e, struct stream *s) {
    reorder_restart(e, &s->reorder, 0);
    timer_cancel(e, &s->timer);
    *chain_of(e, s->ingress, s->flow) = s->chain;
    e->stream_count--;
    free(s->reorder.store);
    free(s->histories[0]);
    free(s->histories[1]);
    free(s);
}

void streams_destroy(struct engine *e) {
    for (unsigned i = 0; i < HASH_CHAINS; i++)
        while (e->streams[i])
            forget(e, e->streams[i]);
}

static void due(struct engine *e, struct timer *timer) {
    struct stream *s = OWNER(timer, struct stream, timer);
    ns again = reorder_release(e, &s->reorder);
    if (e->now - s->used >= FORGET_AFTER)
        forget(e, s);
    else
        timer_set(e, timer, MIN(again, on_grid(s->used + FORGET_AFTER, SECOND)));
}

static struct stream *find(struct engine *e, const uint8_t *header) {
    uint32_t ingress = get32(header + H_INGRESS);
    uint16_t flow = get16(header + H_FLOW);
    struct stream **place = chain_of(e, ingress, flow), *s = *place;
    if (!s) {
        if (e->stream_count == MAX_STREAMS || !(s = *place = calloc(1, sizeof *s)))
            return NULL;
        e->stream_count++;
        s->ingress = ingress;
        s->flow = flow;
        s->epoch = (uint32_t)random_next(&e->random);
        s->timer.fire = due;
        timer_set(e, &s->timer, e->now + FORGET_AFTER);
    }
    s->used = e->now;
    return s;
}

static bool far_from(uint32_t a, uint32_t b) { return a - b + RESTART_JUMP > 2 * RESTART_JUMP; }

static void synchronise(struct engine *e, struct stream *s, uint32_t sequence) {
    if (!s->started || far_from(sequence, s->reorder.next))
        reorder_restart(e, &s->reorder, sequence);
    s->started = true;
}

enum verdict { NEW, RESTARTED, DUPLICATE, TOO_OLD };

static enum verdict record(struct history *h, bool fresh, uint32_t sequence, ns now) {
    int32_t step = ahead(sequence, h->top);
    bool old = step <= -HISTORY;
    if (old && !fresh && !far_from(sequence, h->top) && now - h->recorded < SECOND)
        return TOO_OLD;
    if (fresh || old || step >= HISTORY) {
        memset(h->bits, 0, sizeof h->bits);
        h->top = sequence;
    }
    while (ahead(sequence, h->top) > 0) {
        h->top++;
        h->bits[h->top % HISTORY / 64] &= ~(UINT64_C(1) << h->top % 64);
    }
    uint64_t *word = &h->bits[sequence % HISTORY / 64], bit = UINT64_C(1) << sequence % 64;
    if (*word & bit)
        return DUPLICATE;
    *word |= bit;
    h->recorded = now;
    return old && !fresh ? RESTARTED : NEW;
}

void stream_input(struct engine *e, struct packet *p) {
    const uint8_t *header = data(p);
    unsigned size = header_size(header[H_HOPS]), slot = header[H_FLAGS] & F_SLOT;
    bool ordered = header[H_FLAGS] & F_ORDERED;
    uint32_t sequence = get32(header + H_SEQUENCE);
    struct stream *s = find(e, header);
    bool fresh = s && !s->histories[ordered];
    if (!s || (fresh && !(s->histories[ordered] = calloc(1, sizeof(struct history))))) {
        DROP(e, p, no_memory);
        return;
    }
    enum verdict verdict = record(s->histories[ordered], fresh, sequence, e->now);
    bool redundant = verdict == DUPLICATE && header[H_FLAGS] & F_COPIED;
    if (!redundant && (verdict == DUPLICATE || verdict == TOO_OLD)) {
        verdict == DUPLICATE ? DROP(e, p, duplicate) : DROP(e, p, too_late);
        return;
    }
    if (!header[H_HOPS])
        transit_data(&s->transit, header, e->now);
    p->mask = header[H_MASK];
    p->start += size;
    p->length -= size;
    s->delivered[slot] += p->length;
    if (redundant) { /* its path did deliver it */
        if (ordered)
            reorder_passed(e, &s->reorder, slot, sequence + 1);
        e->counters.spare_copies++;
        packet_free(e, p);
        return;
    }
    if (!ordered) {
        queue_push(&e->delivered, p);
        return;
    }
    if (verdict == RESTARTED)
        s->started = false;
    synchronise(e, s, sequence);
    reorder_passed(e, &s->reorder, slot, sequence + 1);
    reorder_input(e, &s->reorder, p, sequence);
    if (s->reorder.held)
        timer_by(e, &s->timer, e->now); /* judged once, at the end of the batch */
}

/* Learn from a probe how far its path has come, and write into it what the path delivered. */
void stream_probed(struct engine *e, uint8_t *probe) {
    struct stream *s = find(e, probe);
    if (!s)
        return;
    uint8_t *body = probe + header_size(probe[H_HOPS]);
    unsigned slot = probe[H_FLAGS] & F_SLOT;
    synchronise(e, s, get32(probe + H_SEQUENCE));
    reorder_passed(e, &s->reorder, slot, get32(probe + H_SEQUENCE));
    s->reorder.spread = probe[H_HOPS] ? (ns)get16(body + P_SPREAD) * SPREAD_UNIT
                                      : transit_probe(&s->transit, probe, e->now);
    if (s->reorder.held)
        timer_by(e, &s->timer, e->now);
    put64(body + P_DELIVERED, s->delivered[slot]);
    put32(body + P_EPOCH, s->epoch);
}
