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
void meter_record(struct engine *, struct link *, uint8_t *probe, ns waited, bool congested);
