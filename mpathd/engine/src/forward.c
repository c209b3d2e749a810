/* What a link receives.
 * Stages: check the version and cookie, check the layout, switch on the tag.
 */
#include "forward.h"

#include "control.h"
#include "ecn.h"
#include "engine.h"
#include "fragment.h"
#include "heartbeat.h"
#include "ip.h"
#include "link.h"
#include "packet.h"
#include "probe.h"
#include "routed.h"
#include "stream.h"
#include "thin.h"
#include "wire.h"

static bool well_formed(const uint8_t *header, size_t length) {
    unsigned type = wire_type(header), hops = header[H_HOPS], size = header_size(hops);
    if (type == HEARTBEAT)
        return length == HEARTBEAT_SIZE;
    if (hops > MAX_HOPS || (hops && header[H_HOP] >= hops) || length < size)
        return false;
    if (type == DATA)
        return ip_whole(header + size, length - size);
    return (type == PROBE || type == REPLY) && length == size + PROBE_BODY + hops * RECORD;
}

static void switch_packet(struct engine *e, struct link *from, struct packet *p) {
    uint8_t *header = data(p);
    unsigned type = wire_type(header), hops = header[H_HOPS], hop = header[H_HOP];
    if (type == PROBE && hops)
        header[header_size(hops) + PROBE_BODY + hop * RECORD + R_BACK] = from->tag;
    if (!hops && get32(header + H_DESTINATION) != e->node) {
        header[H_HOP]--;
        hop > 1 ? routed_send(e, p) : DROP(e, p, hop_limit);
    } else if (++hop < hops) {
        uint8_t tag = header[H_TAGS + hop];
        header[H_HOP] = hop;
        if (type == REPLY && e->links[tag] && e->links[tag]->up)
            shaper_bypass(e, e->links[tag], p);
        else
            shaper_enqueue(e, tag, p);
    } else if (type == DATA) {
        stream_input(e, p);
    } else if (type == PROBE) {
        probe_answer(e, p);
    } else {
        probe_returned(e, header);
        packet_free(e, p);
    }
}

static void take_datagram(struct engine *e, struct link *l, const uint8_t *datagram, size_t length,
                          enum ecn outer) {
    if (length < COMMON_HEADER || !well_formed(datagram, length)) {
        e->drops.malformed++;
    } else if (wire_type(datagram) == HEARTBEAT) {
        heartbeat_receive(e, l, datagram);
    } else {
        /* The usual header then ends on a cache line, where the inner packet starts. */
        struct packet *p = packet_new(e, HEADROOM - header_size(1), length);
        if (p) {
            memcpy(data(p), datagram, length);
            ecn_decapsulate(data(p), outer) ? switch_packet(e, l, p)
                                            : DROP(e, p, underlay_congestion);
        }
    }
}

void forward_input(struct engine *e, struct link *l, const uint8_t *datagram, size_t length,
                   enum ecn outer) {
    if (length < COMMON_HEADER || length > MAX_DATAGRAM) {
        e->drops.malformed++;
        return;
    }
    if (datagram[H_TYPE] >> 4 != WIRE_VERSION) {
        l->peer_version = datagram[H_TYPE] >> 4;
        e->drops.version++;
        return;
    }
    bool trusted = l->cookie && get64(datagram + H_COOKIE) == l->cookie;
    if (trusted) {
        l->count.rx_packets++;
        l->count.rx_bytes += length + l->overhead;
        if (wire_is_mtu_probe(datagram))
            l->count.rx_mtu_bytes += length + l->overhead;
        thin_observe(e, &l->thin, datagram, length, l->overhead);
        l->heartbeat.received = true;
        l->peer_version = 0;
    }
    if (wire_type(datagram) == CONTROL) {
        control_receive(e, l, trusted, datagram + COMMON_HEADER, length - COMMON_HEADER);
    } else if (!trusted) {
        e->drops.cookie++;
    } else if (wire_type(datagram) != FRAGMENT) {
        take_datagram(e, l, datagram, length, outer);
    } else {
        uint8_t whole[MAX_DATAGRAM];
        if ((length = fragment_join(e, l, datagram, length, whole, &outer)))
            take_datagram(e, l, whole, length, outer);
    }
}
