/* The delay of a routed flow's packets, as its egress measures it. */
#pragma once
#include "base.h"

struct transit { /* in units of STAMP_UNIT */
    bool based;
    uint16_t base;
    int least, most, excess;
    int64_t sum, count;
    ns last_data;
};

void transit_data(struct transit *, const uint8_t *header, ns now);
ns transit_probe(struct transit *, uint8_t *probe, ns now);
