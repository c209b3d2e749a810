/* What the TUN gives: check it, classify it once, and cut it into packets with checksums. */
#include "segment.h"

#include "checksum.h"
#include "classify.h"
#include "engine.h"
#include "flow.h"
#include "ip.h"
#include "mtu.h"
#include "packet.h"
#include "vnet.h"
#include "wire.h"

static void finish_checksum(uint8_t *packet, unsigned length, unsigned start, unsigned offset) {
    uint16_t sum = ~checksum_fold(checksum_add(packet + start, length - start, 0));
    if (!sum && offset == 6)
        sum = 0xffff; /* to UDP, 0 means no checksum */
    memcpy(packet + start + offset, &sum, 2);
}

/* The length of the headers that each segment repeats, or 0 if the frame makes no sense.
 * The kernel's own figure is wrong on forwarded traffic.
 */
static unsigned headers_of(const struct vnet *v, const struct ip *ip, const uint8_t *packet,
                           size_t length) {
    unsigned type = v->gso_type & ~GSO_ECN, size;
    if (!v->gso_size || ip->port < 0)
        return 0;
    if (type == GSO_UDP && ip->protocol == UDP) {
        size = 8;
    } else if ((type == GSO_TCP4 || type == GSO_TCP6) && ip->protocol == TCP &&
               ip->transport + 20 <= length) {
        size = 4 * (packet[ip->transport + 12] >> 4);
        if (size < 20)
            return 0;
    } else {
        return 0;
    }
    return ip->transport + size < length ? ip->transport + size : 0;
}

static unsigned checksum_field(const struct ip *ip) { return ip->protocol == TCP ? 16 : 6; }

/* The sum of the pseudo-header, less its length. With a source route, that names the final
 * destination and not the header's (RFC 8200, section 8.1), so the kernel's sum is used if it
 * gave one.
 */
static uint64_t pseudo_sum(const struct ip *ip, const uint8_t *packet, size_t length, bool given) {
    if (!given)
        return checksum_pseudo(packet, ip->protocol, 0);
    uint16_t less_length = ~htobe16((uint16_t)(length - ip->transport));
    return checksum_add(packet + ip->transport + checksum_field(ip), 2, less_length);
}

static void fix_segment(struct packet *p, const struct ip *ip, uint64_t pseudo, unsigned index,
                        unsigned offset, bool last) {
    uint8_t *packet = data(p), *transport = packet + ip->transport;
    unsigned size = p->length - ip->transport, field = checksum_field(ip);
    if (ip->address_size == 4)
        put16(packet + 4, get16(packet + 4) + index);
    ip_set_length(packet, p->length);
    if (ip->protocol == TCP) {
        put32(transport + 4, get32(transport + 4) + offset);
        transport[13] &= ~((last ? 0 : TCP_FIN | TCP_PSH) | (index ? TCP_CWR : 0));
    } else {
        put16(transport + 4, size);
    }
    uint16_t partial = checksum_fold(pseudo + htobe16((uint16_t)size));
    memcpy(transport + field, &partial, 2);
    finish_checksum(packet, p->length, ip->transport, field);
}

static void offer(struct engine *e, struct flow *flow, uint32_t connection, struct packet *p) {
    e->counters.tun_in_packets++;
    e->counters.tun_in_bytes += p->length;
    flow_enqueue(e, flow, connection, p);
}

void segment_input(struct engine *e, const uint8_t *frame, size_t length) {
    struct vnet v;
    struct ip ip;
    if (length < sizeof v || !ip_parse(frame + sizeof v, length - sizeof v, &ip)) {
        e->drops.malformed++;
        return;
    }
    memcpy(&v, frame, sizeof v);
    const uint8_t *packet = frame + sizeof v;
    length -= sizeof v;

    bool whole = v.gso_type == GSO_NONE, partial = v.flags & NEEDS_CHECKSUM;
    unsigned headers = whole ? 0 : headers_of(&v, &ip, packet, length);
    bool stray_checksum = partial && (v.checksum_start < ip.transport ||
                                      v.checksum_start + v.checksum_offset + 2u > length);
    if (whole ? stray_checksum : !headers) {
        e->drops.malformed++;
        return;
    }
    size_t longest = whole ? length : MIN(length, headers + v.gso_size);
    struct flow *flow = classify(e, &ip);
    if (!flow || mtu_refuses(e, flow, packet, &ip, longest))
        return;
    if (longest > MAX_INNER) {
        e->drops.too_big++;
        return;
    }
    uint32_t connection = ip_hash(&ip, e->hash_seed);
    /* A flood from many ports would take as many turns, and leave others next to nothing. */
    if (ip.protocol != TCP && fair_crowded(&flow->queue, connection)) {
        ip.source_port = 0;
        connection = ip_hash(&ip, e->hash_seed);
    }

    if (whole) {
        struct packet *p = packet_new(e, HEADROOM, length);
        if (!p)
            return;
        memcpy(data(p), packet, length);
        if (partial)
            finish_checksum(data(p), length, v.checksum_start, v.checksum_offset);
        offer(e, flow, connection, p);
        return;
    }
    unsigned payload = length - headers;
    uint64_t pseudo = pseudo_sum(&ip, packet, length, partial);
    for (unsigned offset = 0, index = 0; offset < payload; offset += v.gso_size, index++) {
        unsigned size = MIN(v.gso_size, payload - offset);
        struct packet *p = packet_new(e, HEADROOM, headers + size);
        if (!p)
            continue;
        memcpy(data(p), packet, headers);
        memcpy(data(p) + headers, packet + headers + offset, size);
        fix_segment(p, &ip, pseudo, index, offset, offset + size == payload);
        offer(e, flow, connection, p);
    }
}
