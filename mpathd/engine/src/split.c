/* A paced packet's way out. Stages: choose a path, charge it, write the header.
 *
 * Bulk is split by deficit and put back in order at the egress. A sparse or sticky connection
 * keeps to one path, so it needs no reordering and waits for no one.
 */
#include "split.h"

#include <math.h>

#include "engine.h"
#include "flow.h"
#include "link.h"
#include "mtu.h"
#include "packet.h"
#include "path.h"
#include "routed.h"
#include "wire.h"

#define SPARSE_BYTES 6000 /* within about SPARSE_TIME */
#define SPARSE_TIME (100 * MS)
#define SPARSE_DEBT 24000 /* how far sparse traffic may take a path beyond its share */
#define MOST_PATH_CREDIT (2.0 * SPARSE_DEBT)
#define LONGEST_SYN 600 /* with options, and what Fast Open may add at the default MSS */
#define PIN_MEMORY (10 * SECOND)

bool path_open(const struct engine *e, const struct flow *f, const struct path *path) {
    if (path->tags[0] == ROUTED)
        return routed_reaches(e, f->egress);
    const struct link *first = e->links[path->tags[0]];
    return path->hops && first && first->up;
}

static bool usable(const struct engine *e, const struct flow *f, const struct path *path) {
    return path->rate > 0 && path_open(e, f, path);
}

double split_rate(const struct engine *e, const struct flow *f) {
    double total = 0;
    for (unsigned slot = 0; slot < f->slots; slot++)
        if (usable(e, f, &f->paths[slot]))
            total += f->paths[slot].rate;
    return total;
}

/* Of the slots that are not in `except`; MAX_PATHS if there is none. */
static unsigned most_credit(const struct engine *e, const struct flow *f, unsigned except) {
    unsigned best = MAX_PATHS;
    for (unsigned slot = 0; slot < f->slots; slot++)
        if (!(except >> slot & 1) && usable(e, f, &f->paths[slot]) &&
            (best == MAX_PATHS || f->paths[slot].credit > f->paths[best].credit))
            best = slot;
    return best;
}

static float volume(const struct engine *e, const struct connection *c) {
    ns quiet = e->now - c->last_sent;
    return quiet ? c->volume * expf(-(float)quiet / SPARSE_TIME) : c->volume;
}

bool split_is_sparse(const struct engine *e, const struct bucket *b) {
    return volume(e, &b->connection) + b->bytes < SPARSE_BYTES;
}

/* It changes only for a clear gain, since each change can reorder a sparse connection. */
static unsigned fastest(const struct engine *e, struct flow *f) {
    for (unsigned slot = 0; slot < f->slots; slot++) {
        const struct path *path = &f->paths[slot], *best = &f->paths[f->fastest];
        bool faster = path->smooth_rtt && path->smooth_rtt + MS < best->smooth_rtt * 4 / 5;
        if (usable(e, f, path) && (!usable(e, f, best) || faster))
            f->fastest = slot;
    }
    return f->fastest;
}

/* The path that would have the fewest recent connections for its rate. */
static unsigned least_pinned(const struct engine *e, const struct flow *f) {
    double pins[MAX_PATHS + 1] = {0}, least = INFINITY;
    for (const struct bucket *b = f->queue.buckets; b < f->queue.buckets + f->queue.size; b++)
        if (e->now - b->connection.last_sent < IDLE_AFTER)
            pins[b->connection.pin]++;
    unsigned best = 0;
    for (unsigned slot = 0; slot < f->slots; slot++) {
        if (usable(e, f, &f->paths[slot]) && (pins[slot + 1] + 0.5) / f->paths[slot].rate < least) {
            least = (pins[slot + 1] + 0.5) / f->paths[slot].rate;
            best = slot;
        }
    }
    return best;
}

static unsigned choose(struct engine *e, struct flow *f, struct connection *c, unsigned bytes) {
    c->volume = volume(e, c) + bytes;
    if (f->sticky) {
        if (!c->pin || e->now - c->last_sent > PIN_MEMORY || !usable(e, f, &f->paths[c->pin - 1])) {
            c->pin = 0;
            c->pin = least_pinned(e, f) + 1;
        }
        c->ordered = false;
        return c->pin - 1;
    }
    bool in_flight = c->ordered && e->now - c->last_ordered < LONGEST_HOLD + f->longest_rtt;
    /* A routed flow has no fastest path to offer, so its bulk could overtake its first packets. */
    if (c->volume < SPARSE_BYTES && f->paths[0].tags[0] != ROUTED) {
        unsigned slot = fastest(e, f);
        if (f->paths[slot].credit > -SPARSE_DEBT) {
            /* On its way back to sparse it stays in order, but only behind its own bulk. */
            c->ordered = in_flight;
            return slot;
        }
    }
    c->ordered = true;
    c->last_ordered = e->now;
    return most_credit(e, f, 0);
}

static void charge(const struct engine *e, struct flow *f, unsigned chosen, unsigned bytes) {
    double part = bytes / f->rate;
    f->paths[chosen].credit -= bytes;
    for (struct path *path = f->paths; path < f->paths + f->slots; path++) {
        double credit = usable(e, f, path) ? path->credit + part * path->rate : 0;
        path->credit = MIN(MAX(credit, -MOST_PATH_CREDIT), MOST_PATH_CREDIT);
    }
}

static bool gated(const struct engine *e, const struct path *path) {
    return path->tags[0] != ROUTED && !shaper_has_room(e, e->links[path->tags[0]]);
}

bool split_gated(const struct engine *e, const struct flow *f) {
    if (!f->sticky)
        return gated(e, &f->paths[most_credit(e, f, 0)]);
    /* Sticky connections take no turns, so they wait only if none could go. */
    for (const struct path *path = f->paths; path < f->paths + f->slots; path++)
        if (usable(e, f, path) && !gated(e, path))
            return false;
    return true;
}

void split_pass(const struct engine *e, struct flow *f, unsigned bytes) {
    unsigned slot = most_credit(e, f, 0);
    charge(e, f, slot, bytes);
    /* The link's prices must see the load that it turned away. */
    e->links[f->paths[slot].tags[0]]->count.arrived += bytes;
}

/* The paths that a gap just before this packet could be on. */
static uint8_t recent_paths(struct flow *f, uint32_t sequence) {
    uint8_t mask = 0;
    for (unsigned slot = 0; slot < f->slots; slot++) {
        struct path *path = &f->paths[slot];
        path->has_ordered &= sequence - path->last_sequence <= MASK_SPAN;
        mask |= path->has_ordered << slot;
    }
    return mask;
}

void split_header(const struct engine *e, const struct flow *f, unsigned slot, enum type type,
                  uint8_t *header) {
    const struct path *path = &f->paths[slot];
    memset(header, 0, H_TAGS);
    header[H_TYPE] = WIRE_VERSION << 4 | type;
    header[H_FLAGS] = slot;
    header[H_HOPS] = wire_hops(path);
    put32(header + H_INGRESS, e->node);
    put16(header + H_FLOW, f->id);
    if (!header[H_HOPS]) {
        header[H_HOP] = HOP_LIMIT;
        put32(header + H_DESTINATION, f->egress);
        put16(header + H_CONNECTION, 0);
        put16(header + H_STAMP, stamp(e->now));
    }
    for (unsigned i = 0; i < header[H_HOPS]; i += 8) /* unused tags are 0, which pads the header */
        memcpy(header + H_TAGS + i, path->tags + i, 8);
}

/* Returns the packet's outer size. */
static unsigned send_on(struct engine *e, struct flow *f, const struct bucket *b, unsigned slot,
                        struct packet *p, uint32_t sequence, uint8_t flags) {
    struct path *path = &f->paths[slot];
    unsigned hops = wire_hops(path), size = header_size(hops);
    /* A routed packet's link is not chosen yet, so it keeps the cost that it queued with. */
    unsigned outer = hops ? p->length + size + e->links[path->tags[0]]->overhead : p->cost;
    path->count.sent_inner += p->length;
    path->count.sent += outer;
    f->count.sent += outer;

    p->start -= size;
    p->length += size;
    uint8_t *header = data(p);
    split_header(e, f, slot, DATA, header);
    put32(header + H_SEQUENCE, sequence);
    header[H_FLAGS] |= flags;
    if (flags & F_ORDERED) {
        if (!(f->faded >> slot & 1) || !(flags & F_COPIED)) { /* nobody waits for those copies */
            path->has_ordered = true;
            path->last_sequence = sequence;
        }
        header[H_MASK] = hops ? recent_paths(f, sequence) : 0;
    }
    if (hops) {
        shaper_enqueue(e, path->tags[0], p);
    } else {
        put16(header + H_CONNECTION, b->key >> 16);
        routed_send(e, p);
    }
    return outer;
}

/* The flow must have a usable path. */
void split_send(struct engine *e, struct flow *f, struct bucket *b, struct packet *p) {
    struct connection *c = &b->connection;
    unsigned slot = choose(e, f, c, p->length), copies = f->paths[slot].copies;
    unsigned instead = f->faded >> slot & 1 ? most_credit(e, f, f->faded) : MAX_PATHS;
    if (instead < MAX_PATHS) {
        charge(e, f, slot, p->cost);
        copies = 1 << slot;
        slot = instead;
    }
    c->last_sent = e->now;
    if (p->length <= LONGEST_SYN)
        mtu_clamp(f, data(p), p->length);
    uint32_t sequence = f->sequence[c->ordered]++;
    uint8_t flags = (c->ordered ? F_ORDERED : 0) | (copies ? F_COPIED : 0);
    for (unsigned other = 0; copies >> other; other++) {
        struct packet *copy;
        if (copies >> other & 1 && path_open(e, f, &f->paths[other]) &&
            (copy = packet_new(e, p->start, p->length))) {
            memcpy(data(copy), data(p), p->length);
            copy->cost = p->cost;
            f->count.offered += p->cost;
            send_on(e, f, b, other, copy, sequence, flags);
        }
    }
    charge(e, f, slot, send_on(e, f, b, slot, p, sequence, flags));
}
