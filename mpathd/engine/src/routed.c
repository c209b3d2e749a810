/* Node-based forwarding. Stages: find the destination's split, choose a next hop, charge it. */
#include "routed.h"

#include "engine.h"
#include "link.h"
#include "packet.h"
#include "wire.h"

#define MOST_HOP_CREDIT 48000.0

struct destination {
    struct destination *chain;
    uint32_t id;
    unsigned count;
    struct next_hop hops[];
};

static struct destination **chain_of(struct destination **table, uint32_t id) {
    struct destination **place = &table[id % HASH_CHAINS]; /* an id is a hash already */
    while (*place && (*place)->id != id)
        place = &(*place)->chain;
    return place;
}

bool routed_set(struct engine *e, uint32_t id, const struct next_hop *hops, unsigned count) {
    struct destination **place = chain_of(e->destinations, id), *old = *place, *d = NULL;
    if (count) {
        if (!(d = malloc(sizeof *d + count * sizeof *hops)))
            return false;
        *d = (struct destination){old ? old->chain : NULL, id, count};
        memcpy(d->hops, hops, count * sizeof *hops);
        /* Splits change more often than a slow hop gets a packet, so what it is owed is kept. */
        for (unsigned i = 0; old && i < count; i++)
            for (unsigned j = 0; j < old->count; j++)
                if (old->hops[j].tag == hops[i].tag)
                    d->hops[i].credit = old->hops[j].credit;
    }
    *place = d ? d : old ? old->chain : NULL;
    free(old);
    return true;
}

void routed_destroy(struct engine *e) {
    for (unsigned i = 0; i < HASH_CHAINS; i++)
        while (e->destinations[i])
            routed_set(e, e->destinations[i]->id, NULL, 0);
}

static double live_share(const struct engine *e, const struct next_hop *hop) {
    return e->links[hop->tag] && e->links[hop->tag]->up ? hop->share : 0;
}

static double live_total(const struct engine *e, const struct destination *d) {
    double total = 0;
    for (unsigned i = 0; d && i < d->count; i++)
        total += live_share(e, &d->hops[i]);
    return total;
}

bool routed_reaches(const struct engine *e, uint32_t id) {
    return live_total(e, *chain_of((struct destination **)e->destinations, id)) > 0;
}

static struct next_hop *choose(struct engine *e, struct destination *d, const uint8_t *header,
                               double total) {
    bool is_data = wire_type(header) == DATA, hashed = is_data && !(header[H_FLAGS] & F_ORDERED);
    /* Each node has a seed of its own, or all would cut the connections at the same place. */
    double point = hashed ? mix(e->hash_seed, get16(header + H_CONNECTION)) * 0x1p-32 * total : 0;
    struct next_hop *best = NULL;
    for (struct next_hop *hop = d->hops; hop < d->hops + d->count; hop++) {
        if (!live_share(e, hop))
            continue;
        if (!best || hashed || (is_data ? hop->credit > best->credit : hop->share > best->share))
            best = hop;
        if (hashed && (point -= hop->share) < 0)
            break;
    }
    return best;
}

/* Probes and replies skip the queues, on the hop with the largest share. */
void routed_send(struct engine *e, struct packet *p) {
    const uint8_t *header = data(p);
    struct destination *d = *chain_of(e->destinations, get32(header + H_DESTINATION));
    double total = live_total(e, d);
    if (total <= 0) {
        DROP(e, p, no_next_hop);
        return;
    }
    struct next_hop *chosen = choose(e, d, header, total);
    if (wire_type(header) != DATA) {
        shaper_bypass(e, e->links[chosen->tag], p);
        return;
    }
    double bytes = p->length + e->links[chosen->tag]->overhead, part = bytes / total;
    chosen->credit -= bytes;
    for (struct next_hop *hop = d->hops; hop < d->hops + d->count; hop++) {
        double credit = hop->credit + part * live_share(e, hop);
        hop->credit = MIN(MAX(credit, -MOST_HOP_CREDIT), MOST_HOP_CREDIT);
    }
    shaper_enqueue(e, chosen->tag, p);
}
