/* A link's window: how much it may have in the underlay. */
#pragma once
#include "base.h"

struct engine;
struct link;

struct gate {
    double window; /* bytes; 0 is no limit */
    ns shut_until;
};

bool gate_passes(const struct engine *, const struct link *);   /* a packet from the link's queue */
bool gate_has_room(const struct engine *, const struct link *); /* for more than is in that queue */
