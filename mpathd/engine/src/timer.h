/* Timers, embedded in whatever they wake. */
#pragma once
#include "base.h"

struct engine;

struct timer {
    ns at;
    unsigned index; /* in the heap, from 1; 0 when not set */
    void (*fire)(struct engine *, struct timer *);
};

void timer_set(struct engine *, struct timer *, ns at);
void timer_by(struct engine *, struct timer *, ns at); /* only if that is sooner */
void timer_cancel(struct engine *, struct timer *);
void timers_run(struct engine *);
ns timers_next(const struct engine *);

/* Timers that fall on one grid share a wake-up, and their packets share a system call. */
static inline ns on_grid(ns time, ns grid) { return (time + grid - 1) / grid * grid; }

/* The grid for a pacer or a shaper that sends `rate` bytes per second. */
static inline ns burst_grid(double rate) { return rate > 200e6 ? MS / 2 : 2 * MS; }
