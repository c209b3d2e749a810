/* A link's recent utilisation and loss, for probes to read. */
#pragma once
#include "base.h"

struct engine;
struct link;

struct meter {
    ns since;
    uint64_t arrived, dropped; /* the link's counts at that time */
    float utilisation, loss;
};

void meter_update(const struct engine *, struct link *);
