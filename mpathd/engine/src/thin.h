/* A link so thin that heartbeats and probes at their usual pace would crowd out its data. */
#pragma once
#include "base.h"

struct engine;

struct thin {
    ns pace, peer_pace; /* the least time between heartbeats, as each end finds it; 0 if any */
    ns sample;          /* from the last pair of MTU probes, */
    bool paired;        /* if there was one */
    ns arrived;         /* the last datagram, */
    unsigned length;    /* its length, */
    bool probe;         /* and whether it was an MTU probe */
};

static inline ns thin_pace(const struct thin *t) { return MAX(t->pace, t->peer_pace); }

void thin_observe(struct engine *, struct thin *, const uint8_t *datagram, unsigned length,
                  unsigned overhead);
void thin_hear(struct engine *, struct thin *, ns peer_pace);
