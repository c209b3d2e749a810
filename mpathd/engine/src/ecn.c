/* The traffic class of outer packets: ECN as RFC 6040 has it, and DSCP where it is asked for.
 *
 * Each link is a tunnel of its own, so a mark moves into the inner packet at the next node.
 */
#include "ecn.h"

#include "ip.h"
#include "link.h"
#include "wire.h"

static uint8_t *inner_of(uint8_t *datagram) { return datagram + header_size(datagram[H_HOPS]); }

uint8_t ecn_encapsulate(const struct link *l, uint8_t *datagram) {
    uint8_t copied = l->set.copy_dscp ? UINT8_MAX : ECN_BITS;
    return wire_type(datagram) == DATA ? ip_traffic_class(inner_of(datagram)) & copied : 0;
}

/* Section 4.2, figure 4. False if the packet must be dropped. */
bool ecn_decapsulate(uint8_t *datagram, enum ecn outer) {
    if (outer == NOT_ECT || outer == ECT_0 || wire_type(datagram) != DATA)
        return true;
    uint8_t *inner = inner_of(datagram);
    if (outer == CE)
        return ip_mark_congestion(inner);
    if ((ip_traffic_class(inner) & ECN_BITS) == ECT_0)
        ip_set_ecn(inner, ECT_1);
    return true;
}
