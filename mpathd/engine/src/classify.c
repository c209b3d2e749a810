/* A packet's flow: the longest prefix gives its egress, and the first matching rule its class. */
#include "classify.h"

#include "engine.h"
#include "flow.h"
#include "ip.h"
#include "routes.h"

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
    uint32_t egress = routes_lookup(&e->routes, ip->destination, ip->address_size), class_id = 0;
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
