/* A link's queue and token bucket. */
#pragma once
#include "fair.h"
#include "timer.h"

struct engine;
struct link;

struct shaper {
    struct fair queue;
    ns next_free; /* when the next packet may leave; in the past, there is credit */
    ns express_free; /* the same for the charges of what skips the queue */
    struct timer timer;
};

bool shaper_init(struct shaper *);
void shaper_enqueue(struct engine *, struct link *, struct packet *);
void shaper_run(struct engine *, struct link *);   /* transmits what is due */
void shaper_flush(struct engine *, struct link *); /* drops all that waits */
ns shaper_delay(const struct engine *, const struct link *);

/* For bytes that did not pass through the queue. */
void shaper_charge(struct link *, unsigned bytes);
void shaper_charge_express(const struct engine *, struct link *, unsigned bytes);
