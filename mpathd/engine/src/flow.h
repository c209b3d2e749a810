/* A flow at its ingress: the traffic of one class to one egress. */
#pragma once
#include "fair.h"
#include "path.h"
#include "timer.h"

struct engine;

struct flow_counts {
    uint64_t offered, sent, drops, ecn_marks;
};

struct flow {
    struct flow *chain;
    uint32_t class_id, egress, law;
    uint16_t number, id; /* the id adds random high bits, to tell it from an earlier flow */
    unsigned mtu;        /* of inner packets; 0 until it has paths */
    bool sticky, activated;
    struct flow_counts count;
    struct fair queue;
    double rate;
    double reserve; /* bytes that may queue unsignalled, for when the paths speed up again */
    ns next_free, last_offer, interval, lag;
    ns longest_rtt, standby_rtt; /* of the paths in use, and of those on standby */
    struct timer pacer, prober;
    uint32_t sequence[2]; /* of unordered and of ordered packets */
    unsigned slots;       /* one past the last in use */
    uint8_t fastest;
    uint8_t faded; /* a bit for each slot that gets only copies */
    struct path paths[MAX_PATHS];
};

struct flow *flow_open(struct engine *, uint32_t class_id, uint32_t egress);
void flow_close(struct engine *, struct flow *);
void flow_set_path(struct engine *, struct flow *, unsigned slot, const uint8_t *, unsigned hops);
void flow_changed(struct engine *, struct flow *);
void flow_enqueue(struct engine *, struct flow *, uint32_t connection, struct packet *);

static inline bool flow_active(const struct flow *f, ns now) {
    return f->queue.bytes || now - f->last_offer < IDLE_AFTER;
}
