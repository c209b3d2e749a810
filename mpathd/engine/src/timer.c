/* A binary heap of the timers that links, flows and streams embed. */
#include "timer.h"

#include "engine.h"

static void place(struct engine *e, struct timer *t, unsigned index) {
    struct timer **heap = e->timers;
    for (; index > 1 && heap[index / 2]->at > t->at; index /= 2)
        (heap[index] = heap[index / 2])->index = index;
    for (unsigned child; (child = 2 * index) <= e->timer_count; index = child) {
        if (child < e->timer_count && heap[child + 1]->at < heap[child]->at)
            child++;
        if (heap[child]->at >= t->at)
            break;
        (heap[index] = heap[child])->index = index;
    }
    (heap[index] = t)->index = index;
}

void timer_set(struct engine *e, struct timer *t, ns at) {
    t->at = at;
    place(e, t, t->index ? t->index : ++e->timer_count);
}

void timer_by(struct engine *e, struct timer *t, ns at) {
    if (!t->index || at < t->at)
        timer_set(e, t, at);
}

void timer_cancel(struct engine *e, struct timer *t) {
    if (!t->index)
        return;
    struct timer *last = e->timers[e->timer_count--];
    if (last != t)
        place(e, last, t->index);
    t->index = 0;
}

ns timers_next(const struct engine *e) { return e->timer_count ? e->timers[1]->at : NEVER; }

void timers_run(struct engine *e) {
    while (timers_next(e) <= e->now) {
        struct timer *t = e->timers[1];
        timer_cancel(e, t);
        t->fire(e, t);
    }
}
