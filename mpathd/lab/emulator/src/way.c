#include "way.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* A flood into a long, fast link must not take the host's memory. */
#define MOST_HELD ((size_t)512 << 20)

#define LOST INT64_C(-1) /* as the time of delivery */

enum stream { LOSS, JITTER };

/* What holds at one time, and until when. */
struct moment {
    double rate;
    ns delay, until;
};

static ns earlier(ns a, ns b) { return a < b ? a : b; }

/* SplitMix64's output function. */
static uint64_t scramble(uint64_t x) {
    x = (x ^ (x >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    x = (x ^ (x >> 27)) * UINT64_C(0x94d049bb133111eb);
    return x ^ (x >> 31);
}

/* Uniform in [0, 1). Draws are numbered, so that one does not depend on how many came before. */
static double draw(const struct way *w, enum stream stream, uint64_t number) {
    uint64_t key = scramble(scramble(w->is.seed) + stream);
    return (scramble(key + (number + 1) * UINT64_C(0x9e3779b97f4a7c15)) >> 11) * 0x1p-53;
}

static const struct step *step_at(const struct conditions *is, ns offset) {
    size_t low = 0, high = is->step_count - 1;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (is->steps[middle].end > offset)
            high = middle;
        else
            low = middle + 1;
    }
    return &is->steps[low];
}

static struct moment moment_at(const struct way *w, ns time) {
    const struct conditions *is = &w->is;
    struct moment m = {is->rate, is->delay, NEVER};
    if (time < w->origin)
        return m;
    if (is->step_count) {
        ns offset = (time - w->origin) % is->steps[is->step_count - 1].end;
        const struct step *step = step_at(is, offset);
        m = (struct moment){step->rate, is->delay + step->delay, time - offset + step->end};
    }
    if (is->stall) {
        ns left = is->stall_every - (time - w->origin) % is->stall_every;
        if (left <= is->stall)
            m.rate = 0;
        m.until = earlier(m.until, time + (left <= is->stall ? left : left - is->stall));
    }
    return m;
}

/* When `unsent` would have left, if this rate lasted. Rounding up could cost a packet its step. */
static ns finish(const struct way *w, double rate) {
    double needed = rate > 0 ? (8.0 * w->unsent->size - w->progress) * SECOND / rate : INFINITY;
    return needed < 1e18 ? w->clock + (ns)(fmax(needed, 0) + 1e-3) : NEVER;
}

static ns jitter(const struct way *w) {
    uint64_t number = w->count.sent;
    if (w->is.jitter_period)
        number = (w->clock - (w->origin == NEVER ? 0 : w->origin)) / w->is.jitter_period;
    return llround(w->is.jitter * draw(w, JITTER, number));
}

static void depart(struct way *w, ns delay) {
    struct packet *p = w->unsent;
    w->unsent = p->next;
    w->progress = 0;
    w->queued -= p->size;
    w->count.sent++;
    w->count.sent_bytes += p->size;
    w->count.waited += (double)(w->clock - p->time) / SECOND;
    p->time = w->clock + delay + jitter(w);
    if (draw(w, LOSS, w->count.sent) < w->is.loss) {
        w->count.lost++;
        p->time = LOST;
    }
}

void way_init(struct way *w, const struct conditions *is) {
    *w = (struct way){.is = *is, .origin = NEVER};
}

static struct packet *pop(struct way *w) {
    struct packet *p = w->first;
    w->first = p->next;
    w->held -= sizeof *p + p->size;
    return p;
}

void way_destroy(struct way *w) {
    while (w->first)
        free(pop(w));
    free(w->is.steps);
}

void way_advance(struct way *w, ns now) {
    while (w->unsent) {
        struct moment m = moment_at(w, w->clock);
        ns until = earlier(m.until, now), done = finish(w, m.rate);
        if (done <= until) {
            w->clock = done;
            depart(w, m.delay);
        } else if (w->clock >= now) {
            break;
        } else {
            w->progress += m.rate * (until - w->clock) / SECOND;
            w->clock = until;
        }
    }
    if (w->clock < now)
        w->clock = now;
}

void way_begin(struct way *w, ns now) {
    way_advance(w, now);
    w->origin = w->clock;
}

void way_set_rate(struct way *w, ns now, double rate) {
    way_advance(w, now);
    w->is.rate = rate;
}

void way_put(struct way *w, ns now, const void *bytes, size_t size) {
    way_advance(w, now);
    if (size > w->is.mtu) {
        w->count.too_big++;
        return;
    }
    bool fits = w->queued + size <= w->is.buffer && w->held < MOST_HELD;
    struct packet *p = fits ? malloc(sizeof *p + size) : NULL;
    if (!p) {
        w->count.overflowed++;
        return;
    }
    *p = (struct packet){.time = w->clock, .size = size};
    memcpy(p->bytes, bytes, size);
    *(w->first ? &w->last->next : &w->first) = p;
    w->last = p;
    if (!w->unsent)
        w->unsent = p;
    w->queued += size;
    w->held += sizeof *p + size;
}

/* Only the oldest packet can leave, which keeps the order whatever the delays. */
struct packet *way_take(struct way *w, ns now) {
    way_advance(w, now);
    while (w->first != w->unsent && w->first->time <= now) {
        struct packet *p = pop(w);
        if (p->time != LOST)
            return p;
        free(p);
    }
    return NULL;
}

ns way_due(const struct way *w) {
    if (!w->first)
        return NEVER;
    if (w->first != w->unsent)
        return w->first->time > w->clock ? w->first->time : w->clock;
    struct moment m = moment_at(w, w->clock);
    ns sent = earlier(finish(w, m.rate), m.until);
    return sent == NEVER ? NEVER : sent + w->is.delay;
}
