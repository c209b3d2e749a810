/* A link to a neighbour. Each stage keeps its own part of the state. */
#pragma once
#include "engine.h"
#include "fragment.h"
#include "gate.h"
#include "heartbeat.h"
#include "keys.h"
#include "meter.h"
#include "packet.h"
#include "price.h"
#include "shaper.h"
#include "thin.h"
#include "timer.h"
#include "udp.h"

struct link_counts {
    uint64_t downs, tx_bytes, tx_packets, rx_bytes, rx_packets, arrived, dropped, drops, waits;
    uint64_t tx_mtu_bytes, rx_mtu_bytes; /* the MTU probes among tx_bytes and rx_bytes */
    uint64_t confirmed_sent, confirmed_received;
    ns confirmed_time, waited, rtt, one_way;
    double masses[PRICE_SLOTS];
};

struct link_settings {
    double rate, capacity; /* bytes per second; a rate of 0 is unshaped */
    ns delay, buffer, heartbeat;
    double loss;
    bool fair, ipv6, copy_dscp, encrypt;
    struct liveness liveness;
};

struct delay_line { /* holds packets for the emulated delay */
    struct queue packets;
    struct timer timer;
};

struct link {
    uint8_t tag;
    bool up;
    uint8_t peer_version; /* if it is not ours; else 0 */
    uint64_t cookie;
    unsigned overhead; /* the outer IP and UDP headers, and what encryption adds */
    unsigned mtu;      /* of outer IP packets */
    ns last_data;
    struct link_settings set;
    struct link_counts count;

    struct shaper shaper;
    struct gate gate;
    struct fragments fragments;
    struct delay_line delay_line;
    struct keys keys;
    struct udp socket;
    struct heartbeat heartbeat;
    struct thin thin;
    struct meter meter;
    struct prices prices;
    ns control_free[2]; /* budgets for control messages without and with the cookie */

    struct queue outbox; /* sent at the end of the batch */
    bool dirty;          /* in the engine's list for links_send */
    struct link *next_dirty;
};

struct link *link_set(struct engine *, uint8_t tag, const struct link_settings *);
void link_remove(struct engine *, struct link *);
void links_send(struct engine *);

static inline void link_mark_dirty(struct engine *e, struct link *l) {
    if (!l->dirty) {
        l->dirty = true;
        l->next_dirty = e->dirty;
        e->dirty = l;
    }
}

static inline bool link_active(const struct link *l, ns now) {
    return now - l->last_data < IDLE_AFTER;
}

static inline ns link_idle_interval(const struct link *l) {
    return MAX(l->set.liveness.interval, thin_pace(&l->thin));
}

/* Too silent to be sent anything more. */
static inline bool link_overdue(const struct link *l) {
    return l->heartbeat.silence >= OVERDUE_BEATS * link_idle_interval(l);
}
