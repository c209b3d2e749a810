/* A link's window: how much it may have in the underlay. */
#pragma once
#include "base.h"

struct engine;
struct link;

struct gate {
    double window; /* bytes; 0 is no limit */
    ns shut_until;
};

bool gate_passes(const struct engine *, const struct link *); /* from the link's queue */
bool gate_admits(const struct engine *, const struct link *); /* from this node's flows */
