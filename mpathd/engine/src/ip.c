/* Reading and editing the headers of inner packets. */
#include "ip.h"

#include "checksum.h"
#include "wire.h"

enum { HOP_BY_HOP = 0, DCCP = 33, ROUTING = 43, FRAGMENT_HEADER = 44, OPTIONS = 60, SCTP = 132 };

/* Whether the bytes are one IP packet, with no more and no fewer than its header says. */
bool ip_whole(const uint8_t *packet, size_t length) {
    if (length < 20)
        return false;
    if (packet[0] >> 4 == 6)
        return length == 40u + get16(packet + 4);
    size_t header = 4 * (packet[0] & 15);
    return packet[0] >> 4 == 4 && header >= 20 && header <= length && length == get16(packet + 2);
}

static void skip_extensions(const uint8_t *packet, size_t length, struct ip *ip) {
    while (!ip->fragment && ip->transport + 8 <= length) {
        const uint8_t *header = packet + ip->transport;
        if (ip->protocol == FRAGMENT_HEADER) {
            ip->fragment = true;
            ip->transport += 8;
        } else if (ip->protocol == HOP_BY_HOP || ip->protocol == ROUTING ||
                   ip->protocol == OPTIONS) {
            ip->transport += 8 + 8 * header[1];
        } else {
            return;
        }
        ip->protocol = header[0];
    }
}

bool ip_parse(const uint8_t *packet, size_t length, struct ip *ip) {
    if (!ip_whole(packet, length))
        return false;
    if (packet[0] >> 4 == 4) {
        *ip = (struct ip){.source = packet + 12, .destination = packet + 16, .address_size = 4};
        ip->transport = 4 * (packet[0] & 15);
        ip->protocol = packet[9];
        ip->fragment = get16(packet + 6) & 0x3fff;
    } else {
        *ip = (struct ip){.source = packet + 8, .destination = packet + 24, .address_size = 16};
        ip->transport = 40;
        ip->protocol = packet[6];
        skip_extensions(packet, length, ip);
    }
    ip->dscp = ip_traffic_class(packet) >> 2;
    /* Not even a first fragment shows its ports, so that all fragments are treated alike. */
    bool ports = !ip->fragment && ip->transport + 4 <= length &&
                 (ip->protocol == TCP || ip->protocol == UDP || ip->protocol == DCCP ||
                  ip->protocol == SCTP);
    ip->source_port = ports ? get16(packet + ip->transport) : -1;
    ip->port = ports ? get16(packet + ip->transport + 2) : -1;
    return true;
}

uint32_t ip_hash(const struct ip *ip, uint32_t seed) {
    uint64_t ports = (uint64_t)(uint16_t)ip->source_port << 16 | (uint16_t)ip->port;
    uint32_t hash = mix(seed, ports << 8 | ip->protocol);
    /* The two addresses are adjacent in both versions. */
    for (unsigned i = 0; i < 2 * ip->address_size; i += 8)
        hash = mix(hash, get64(ip->source + i));
    return hash;
}

static void set_ipv4_checksum(uint8_t *packet) {
    put16(packet + 10, 0);
    checksum_store(packet + 10, checksum_add(packet, 4 * (packet[0] & 15), 0));
}

void ip_set_length(uint8_t *packet, unsigned length) {
    if (packet[0] >> 4 == 6) {
        put16(packet + 4, length - 40);
    } else {
        put16(packet + 2, length);
        set_ipv4_checksum(packet);
    }
}

uint8_t ip_traffic_class(const uint8_t *packet) {
    return packet[0] >> 4 == 6 ? get16(packet) >> 4 : packet[1];
}

void ip_set_ecn(uint8_t *packet, enum ecn ecn) {
    unsigned shift = packet[0] >> 4 == 6 ? 4 : 0;
    packet[1] = (packet[1] & ~(ECN_BITS << shift)) | ecn << shift;
    if (packet[0] >> 4 == 4)
        set_ipv4_checksum(packet);
}

/* Set ECN's "congestion experienced", if the sender understands it. */
bool ip_mark_congestion(uint8_t *packet) {
    if ((ip_traffic_class(packet) & ECN_BITS) == NOT_ECT)
        return false;
    ip_set_ecn(packet, CE);
    return true;
}
