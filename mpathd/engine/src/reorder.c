/* Stages: hold what comes early, give up on what cannot come, release.
 *
 * A path keeps its packets in order. So a missing packet is lost, not late, once every path that
 * it could be on has brought a later packet or a probe. The hold time is only for paths that fall
 * silent: it follows the ingress's measure of their spread, and the lateness seen here.
 */
#include "reorder.h"

#include "engine.h"
#include "packet.h"
#include "wire.h"

#define FIRST_LATENESS (40 * MS)
#define SLACK (10 * MS) /* a busy host delays any hop by this much */
#define PATH_SILENCE (40 * MS) /* a path that was heard more lately has only slowed down */
#define PATH_MEMORY (500 * MS)

static void deliver(struct engine *e, struct packet *p) { queue_push(&e->delivered, p); }

static struct checkpoint *checkpoint(struct reorder *r, unsigned i) {
    return &r->store->checkpoints[(r->oldest + i) % CHECKPOINTS];
}

/* Deliver all that is held below `limit`, and all that then follows without a gap. */
static void advance(struct engine *e, struct reorder *r, uint32_t limit, uint64_t *gaps) {
    for (; r->held; r->next++) {
        struct packet **place = &r->store->ring[r->next % RING];
        if (*place) {
            deliver(e, *place);
            *place = NULL;
            r->held--;
        } else if (ahead(limit, r->next) > 0) {
            ++*gaps;
        } else {
            break;
        }
    }
    if (ahead(limit, r->next) > 0) {
        *gaps += limit - r->next;
        r->next = limit;
    }
    while (r->checkpoint_count && ahead(checkpoint(r, 0)->sequence, r->next) <= 0) {
        r->oldest++;
        r->checkpoint_count--;
    }
}

void reorder_restart(struct engine *e, struct reorder *r, uint32_t sequence) {
    if (r->held)
        advance(e, r, r->highest, &e->counters.reorder_expired);
    *r = (struct reorder){.next = sequence, .store = r->store, .spread = r->spread};
    r->lateness = FIRST_LATENESS;
    r->lateness_at = e->now;
    r->gave_up_on = LONG_AGO;
    for (unsigned slot = 0; slot < MAX_PATHS; slot++) {
        r->passed[slot] = sequence;
        r->heard[slot] = LONG_AGO;
    }
}

void reorder_passed(struct engine *e, struct reorder *r, unsigned slot, uint32_t sequence) {
    if (ahead(sequence, r->passed[slot]) > 0 || e->now - r->heard[slot] > PATH_MEMORY)
        r->passed[slot] = sequence;
    r->heard[slot] = e->now;
}

static void record_lateness(struct engine *e, struct reorder *r, ns lateness) {
    for (; e->now - r->lateness_at >= SECOND; r->lateness_at += SECOND)
        if (!(r->lateness = r->lateness * 3 / 4))
            r->lateness_at = e->now - SECOND;
    r->lateness = MAX(r->lateness, MIN(lateness, LONGEST_HOLD));
}

static void hold(struct engine *e, struct reorder *r, struct packet *p, uint32_t sequence) {
    /* After a new start, an old packet can carry the number of one that is held. */
    if (r->store->ring[sequence % RING]) {
        DROP(e, p, duplicate);
        return;
    }
    r->store->ring[sequence % RING] = p;
    if (r->held++ && ahead(sequence, r->highest) < 0)
        return;
    r->highest = sequence + 1;
    struct checkpoint *last = r->checkpoint_count ? checkpoint(r, r->checkpoint_count - 1) : NULL;
    if (!last || (e->now - last->time >= MS && r->checkpoint_count < CHECKPOINTS))
        (last = checkpoint(r, r->checkpoint_count++))->time = e->now;
    last->sequence = r->highest;
}

/* The caller has removed duplicates. */
void reorder_input(struct engine *e, struct reorder *r, struct packet *p, uint32_t sequence) {
    if (ahead(sequence, r->next) >= RING)
        advance(e, r, sequence - RING + 1, &e->counters.reorder_expired);
    int32_t gap = ahead(sequence, r->next);
    if (gap < 0) { /* better out of order than lost */
        e->counters.reorder_late++;
        if (e->now - r->gave_up_on < 2 * LONGEST_HOLD)
            record_lateness(e, r, e->now - r->gave_up_on);
        deliver(e, p);
    } else if (gap == 0) {
        deliver(e, p);
        r->next++;
        if (r->held) {
            record_lateness(e, r, e->now - checkpoint(r, 0)->time);
            advance(e, r, r->next, NULL);
        }
    } else if (r->store || (r->store = calloc(1, sizeof *r->store))) {
        e->counters.reorder_held++;
        hold(e, r, p, sequence);
    } else {
        DROP(e, p, no_memory);
    }
}

/* How far the first gap is known to be lost, and when a path that it may be on was last heard. */
static uint32_t lost_below(struct engine *e, struct reorder *r, ns *heard) {
    uint32_t first = r->next;
    while (!r->store->ring[first % RING])
        first++;
    uint8_t mask = r->store->ring[first % RING]->mask;
    uint32_t limit = mask ? first : r->next; /* routed packets have no paths to judge by */
    for (unsigned slot = 0; slot < MAX_PATHS; slot++) {
        bool suspect = mask >> slot & 1 ||
                       (first - r->next > MASK_SPAN && e->now - r->heard[slot] < PATH_MEMORY);
        if (suspect && ahead(r->passed[slot], limit) < 0)
            limit = r->passed[slot];
        if (suspect && ahead(r->passed[slot], r->next) <= 0)
            *heard = MAX(*heard, r->heard[slot]);
    }
    return limit;
}

ns reorder_release(struct engine *e, struct reorder *r) {
    record_lateness(e, r, 0);
    ns timeout = MIN(MAX(r->spread, r->lateness) * 5 / 4 + SLACK, LONGEST_HOLD);
    while (r->held) {
        struct checkpoint oldest = *checkpoint(r, 0);
        ns heard = LONG_AGO;
        uint32_t limit = lost_below(e, r, &heard);
        ns due = MAX(oldest.time + timeout, heard + PATH_SILENCE);
        ns deadline = MIN(due, oldest.time + LONGEST_HOLD);
        if (ahead(limit, r->next) > 0) {
            advance(e, r, limit, &e->counters.reorder_lost);
        } else if (deadline <= e->now) {
            r->gave_up_on = oldest.time;
            advance(e, r, oldest.sequence, &e->counters.reorder_expired);
        } else {
            return deadline;
        }
    }
    return NEVER;
}
