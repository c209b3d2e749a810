/* A packet's flow: the longest prefix gives its egress, and the first matching rule its class. */
#include "engine.h"

static unsigned bit(const uint8_t *address, unsigned i) { return address[i / 8] >> (7 - i % 8) & 1; }

static bool reserve(struct routes *r, uint32_t more) {
    if (r->used + more <= r->size)
        return true;
    uint32_t size = 2 * (r->used + more);
    struct branch *branches = realloc(r->branches, size * sizeof *branches);
    if (!branches)
        return false;
    memset(branches + r->size, 0, (size - r->size) * sizeof *branches);
    r->branches = branches;
    r->size = size;
    return true;
}

bool routes_add(struct routes *r, const struct prefix *prefix, uint32_t egress) {
    if (!reserve(r, prefix->bits + 2))
        return false;
    r->used = MAX(r->used, 2);
    struct branch *b = &r->branches[prefix->size == 16];
    for (unsigned i = 0; i < prefix->bits; i++) {
        uint32_t *child = &b->child[bit(prefix->address, i)];
        if (!*child)
            *child = r->used++;
        b = &r->branches[*child];
    }
    b->ends = true;
    b->egress = egress;
    return true;
}

static uint32_t lookup(const struct routes *r, const uint8_t *address, unsigned size) {
    if (!r->used)
        return 0;
    uint32_t egress = 0, index = size == 16;
    for (unsigned i = 0;; i++) {
        const struct branch *b = &r->branches[index];
        if (b->ends)
            egress = b->egress;
        if (i == 8 * size || !(index = b->child[bit(address, i)]))
            return egress;
    }
}

static bool covers(const struct prefix *p, const uint8_t *address, unsigned size) {
    if (!p->size)
        return true;
    unsigned whole = p->bits / 8, rest = p->bits % 8;
    return p->size == size && !memcmp(p->address, address, whole) &&
           (!rest || !((p->address[whole] ^ address[whole]) >> (8 - rest)));
}

static bool within(const int range[2], int port) {
    return range[0] < 0 || (range[0] <= port && port <= range[1]);
}

static bool matches(const struct rule *r, const struct ip *ip, uint32_t egress) {
    return within(r->port, ip->port) && (!r->egress || r->egress == egress) &&
           (r->protocol < 0 || r->protocol == ip->protocol) &&
           (r->dscp < 0 || r->dscp == ip->dscp) && within(r->source_port, ip->source_port) &&
           covers(&r->destination, ip->destination, ip->address_size) &&
           covers(&r->source, ip->source, ip->address_size);
}

struct flow *classify(struct engine *e, const struct ip *ip) {
    uint32_t egress = lookup(&e->routes, ip->destination, ip->address_size), class_id = 0;
    if (!egress) {
        e->drops.no_route++;
        return NULL;
    }
    for (size_t i = 0; i < e->rule_count && !class_id; i++)
        if (matches(&e->rules[i], ip, egress))
            class_id = e->rules[i].class_id;
    struct flow *flow = flow_open(e, class_id, egress);
    if (!flow)
        e->drops.no_flow++;
    return flow;
}
