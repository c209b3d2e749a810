/* One direction of an emulated link. It uses no clock and makes no system call.
 *
 *   MTU > drop-tail buffer > transmitter (rate, trace, stalls) > loss > delay and jitter
 *
 * The transmitter works out its past whenever it is given the time, so a caller that comes late
 * delays packets but takes nothing from the rate.
 */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef int64_t ns;
#define SECOND INT64_C(1000000000)
#define NEVER INT64_MAX

/* Part of a trace, from the end of the step before. */
struct step {
    ns end, delay;
    double rate; /* bit/s */
};

struct conditions {
    double rate; /* without a trace, or until it begins */
    struct step *steps;
    size_t step_count;
    ns delay, jitter, jitter_period;
    ns stall, stall_every; /* the last `stall` of each period */
    double loss;
    size_t buffer, mtu;
    uint64_t seed;
};

struct packet {
    struct packet *next;
    ns time; /* of its arrival until it has been sent, and then of its delivery */
    size_t size;
    unsigned char bytes[];
};

struct counters {
    uint64_t sent_bytes, sent, overflowed, lost, too_big;
    double waited; /* seconds, summed over the packets sent */
};

struct way {
    struct conditions is;
    struct counters count;
    ns origin; /* of the trace and the stalls */
    ns clock;  /* how far the transmitter has got */
    /* One list, oldest first. Those before `unsent` are travelling. */
    struct packet *first, *unsent, *last;
    double progress; /* the bits of `unsent` that have left */
    size_t queued, held;
};

/* The way takes over `conditions->steps`, which is from malloc. */
void way_init(struct way *, const struct conditions *);
void way_destroy(struct way *);

void way_advance(struct way *, ns now);
/* Play the trace and the stalls from their start. */
void way_begin(struct way *, ns now);
void way_set_rate(struct way *, ns now, double rate);

void way_put(struct way *, ns now, const void *bytes, size_t size);
/* A packet that has arrived, for the caller to free; or NULL. */
struct packet *way_take(struct way *, ns now);
/* No packet arrives before this time. */
ns way_due(const struct way *);
