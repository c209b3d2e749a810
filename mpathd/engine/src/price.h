/* A link's prices, which Python sets and probes read. */
#pragma once
#include "wire.h"

struct engine;

struct prices {
    float values[PRICE_SLOTS][2]; /* each law's price, and its extra */
    ns lag[2], lag_since;         /* the longest that probes gave, this second and the last */
};

ns price_lag(const struct engine *, const struct prices *);
void price_record_lag(struct engine *, struct prices *, float seconds);
