/* A link's queue and token bucket. */
#pragma once
#include "fair.h"
#include "timer.h"

struct engine;
struct link;

struct shaper {
    struct fair queue;
    ns next_free; /* when the next packet may leave; in the past, there is credit */
    ns bypass_free; /* the same for the charges of what skips the queue */
    struct timer timer;
};

bool shaper_init(struct shaper *);
void shaper_enqueue(struct engine *, uint8_t tag, struct packet *);
void shaper_bypass(struct engine *, struct link *, struct packet *);
void shaper_run(struct engine *, struct link *);   /* transmits what is due */
void shaper_flush(struct engine *, struct link *); /* drops all that waits */
ns shaper_delay(const struct engine *, const struct link *);
bool shaper_has_room(const struct engine *, const struct link *); /* for this node's flows */
