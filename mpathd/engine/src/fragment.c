/* A datagram too long for a link crosses it in two halves, and is whole again at the far end.
 *
 * Senders are told to keep to the path's MTU. This is for those that cannot or need not: IPv6
 * below 1,280 bytes, IPv4 without DF, and whatever was sent before the news reached the ingress.
 */
#include "fragment.h"

#include "engine.h"
#include "ip.h"
#include "link.h"
#include "packet.h"
#include "wire.h"

#define FRAGMENT_LIFE SECOND /* far less than it takes the ids to go round */

struct packet *fragment_cut(struct engine *e, const struct link *l, struct packet *p,
                            bool second) {
    unsigned first = (p->length + 1) / 2, size = second ? p->length - first : first;
    struct packet *half = packet_new(e, 8, COMMON_HEADER + size);
    if (!half)
        return NULL;
    uint8_t *header = data(half);
    header[H_TYPE] = WIRE_VERSION << 4 | FRAGMENT;
    header[H_FLAGS] = second;
    put16(header + H_FRAGMENT_ID, l->fragments.id);
    memcpy(header + COMMON_HEADER, data(p) + (second ? first : 0), size);
    half->cost = half->length + l->overhead;
    half->traffic_class = p->traffic_class;
    return half;
}

/* The length of the datagram in `whole`, or 0 while its other half is missing.
 * A mark on either half is a mark on the whole (RFC 3168, section 5.3).
 */
size_t fragment_join(struct engine *e, struct link *l, const uint8_t *fragment, size_t length,
                     uint8_t whole[MAX_DATAGRAM], enum ecn *ecn) {
    unsigned slot = get16(fragment + H_FRAGMENT_ID) % REASSEMBLY_SLOTS;
    struct packet **place = &l->fragments.waiting[slot], *p = *place;
    bool second = fragment[H_FLAGS] & 1;
    if (length <= COMMON_HEADER || length > COMMON_HEADER + MAX_DATAGRAM / 2) {
        e->drops.malformed++;
        return 0;
    }
    *place = NULL;
    if (p && !memcmp(data(p) + H_FRAGMENT_ID, fragment + H_FRAGMENT_ID, 2) &&
        (data(p)[H_FLAGS] & 1) != second && e->now - p->time < FRAGMENT_LIFE) {
        size_t mine = length - COMMON_HEADER, other = p->length - COMMON_HEADER;
        memcpy(whole + (second ? other : 0), fragment + COMMON_HEADER, mine);
        memcpy(whole + (second ? 0 : mine), data(p) + COMMON_HEADER, other);
        if (p->traffic_class == CE)
            *ecn = CE;
        packet_free(e, p);
        return mine + other;
    }
    if (p)
        DROP(e, p, fragment);
    if ((*place = packet_new(e, 8, length))) {
        memcpy(data(*place), fragment, length);
        (*place)->traffic_class = *ecn;
    }
    return 0;
}

void fragments_destroy(struct engine *e, struct fragments *fragments) {
    for (unsigned i = 0; i < REASSEMBLY_SLOTS; i++)
        if (fragments->waiting[i])
            DROP(e, fragments->waiting[i], fragment);
}
