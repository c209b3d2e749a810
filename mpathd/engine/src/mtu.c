/* Keeping senders to a flow's MTU: an ICMP error for what is too long, and a lower TCP MSS. */
#include "mtu.h"

#include "checksum.h"
#include "engine.h"
#include "flow.h"
#include "ip.h"
#include "packet.h"
#include "wire.h"

#define LEAST_IPV6_MTU 1280
#define QUOTED 512 /* of the offending packet; the error then fits any link */
#define ERROR_GAP MS
#define ERROR_BURST (50 * MS)
enum { ICMP = 1, ICMPV6 = 58, DONT_FRAGMENT = 0x40, OPTION_MSS = 2 };

/* It seems to come from the destination: the one address that is sure to route into the TUN. */
static void send_too_big(struct engine *e, const uint8_t *packet, const struct ip *ip,
                         unsigned mtu) {
    bool v6 = ip->address_size == 16;
    unsigned header = v6 ? 40 : 20, size = 8 + QUOTED;
    struct packet *p = packet_new(e, HEADROOM, header + size);
    if (!p)
        return;
    uint8_t *out = memset(data(p), 0, header + 8), *icmp = out + header;
    out[0] = v6 ? 0x60 : 0x45;
    out[v6 ? 6 : 9] = v6 ? ICMPV6 : ICMP;
    out[v6 ? 7 : 8] = 64;
    memcpy(icmp - 2 * ip->address_size, ip->destination, ip->address_size);
    memcpy(icmp - ip->address_size, ip->source, ip->address_size);
    ip_set_length(out, p->length);
    icmp[0] = v6 ? 2 : 3;
    icmp[1] = v6 ? 0 : 4;
    put16(icmp + 6, mtu);
    memcpy(icmp + 8, packet, QUOTED);
    checksum_store(icmp + 2, checksum_add(icmp, size, v6 ? checksum_pseudo(out, ICMPV6, size) : 0));
    queue_push(&e->delivered, p);
}

/* `size` is the packet's length, or that of the segments that it will be cut into. */
bool mtu_refuses(struct engine *e, const struct flow *f, const uint8_t *packet, const struct ip *ip,
                 size_t size) {
    bool v6 = ip->address_size == 16;
    unsigned mtu = MAX(f->mtu, v6 ? LEAST_IPV6_MTU : QUOTED);
    if (!f->mtu || size <= mtu || (!v6 && (ip->fragment || !(packet[6] & DONT_FRAGMENT))))
        return false;
    e->drops.too_big++;
    if (spend(e->now, &e->next_error, ERROR_GAP, ERROR_BURST))
        send_too_big(e, packet, ip, mtu);
    return true;
}

void mtu_clamp(const struct flow *f, uint8_t *packet, unsigned length) {
    struct ip ip;
    if (f->mtu < QUOTED || !ip_parse(packet, length, &ip) || ip.protocol != TCP || ip.port < 0 ||
        ip.transport + 20 > length || !(packet[ip.transport + 13] & TCP_SYN))
        return;
    uint8_t *tcp = packet + ip.transport;
    unsigned end = MIN(4u * (tcp[12] >> 4), length - ip.transport);
    unsigned most = f->mtu - (ip.address_size == 16 ? 60 : 40);
    for (unsigned at = 20; at + 4 <= end && tcp[at]; at += tcp[at] == 1 ? 1 : MAX(tcp[at + 1], 2)) {
        if (tcp[at] != OPTION_MSS || tcp[at + 1] != 4 || get16(tcp + at + 2) <= most)
            continue;
        /* Adjusted and not recomputed, so that a damaged packet stays recognisable. */
        uint16_t before = checksum_fold(checksum_add(tcp, end, 0));
        put16(tcp + at + 2, most);
        put16(tcp + 16, 0);
        checksum_store(tcp + 16, checksum_add(tcp, end, (uint16_t)~before));
    }
}
