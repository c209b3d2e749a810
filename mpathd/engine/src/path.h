/* One of a flow's paths, as its ingress sees it. */
#pragma once
#include "wire.h"

struct path_counts {
    uint64_t sent, sent_inner, confirmed, delivered, replies;
    ns rtt;
    uint8_t marks;
};

struct path {
    uint8_t hops, tags[MAX_HOPS]; /* no hops: the slot is empty */
    uint16_t generation;
    double rate, credit;
    float mass;
    bool has_ordered;
    uint8_t copies; /* a bit for each other slot that gets its packets too */
    uint32_t last_sequence;
    ns probed_at, answered_probe, smooth_rtt;
    struct path_counts count;
    uint8_t records[MAX_HOPS * RECORD];
    struct { /* the egress counts per slot, whichever path is in it */
        uint32_t epoch;
        uint64_t delivered;
    } egress;
};

/* What the header says: a routed path has no tags. */
static inline unsigned wire_hops(const struct path *p) {
    return p->tags[0] == ROUTED ? 0 : p->hops;
}
