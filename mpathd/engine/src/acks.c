/* Whether a TCP acknowledgement says nothing that a later one does not (RFC 3449, section 5.2.1).
 * Where a narrow uplink cannot carry them all, they would otherwise hold the download back.
 */
#include "acks.h"

#include "ip.h"
#include "packet.h"
#include "wire.h"

#define LONGEST_ACK 100 /* IPv6, and TCP with all its options */

enum { END = 0, NOP = 1, SACK = 5, TIMESTAMPS = 8 };

struct ack {
    struct ip ip;
    const uint8_t *tcp, *blocks;
    unsigned block_count;
    uint32_t number;
};

static bool before(uint32_t a, uint32_t b) { return ahead(a, b) < 0; }

/* Any other option, such as MPTCP's, may say something only once. */
static bool read_options(struct ack *a, const uint8_t *option, const uint8_t *end) {
    while (option < end && *option != END) {
        unsigned size = *option == NOP ? 1 : option + 1 < end ? option[1] : 0;
        if (size > end - option)
            return false;
        if (*option == SACK && size % 8 == 2 && !a->blocks) {
            a->blocks = option + 2;
            a->block_count = size / 8;
        } else if (*option != NOP && (*option != TIMESTAMPS || size != 10)) {
            return false;
        }
        option += size;
    }
    return true;
}

static bool read_bare_ack(struct packet *p, struct ack *a) {
    *a = (struct ack){0};
    if (p->length > LONGEST_ACK || !ip_parse(data(p), p->length, &a->ip) ||
        a->ip.protocol != TCP || a->ip.fragment || a->ip.transport + 20 > p->length)
        return false;
    a->tcp = data(p) + a->ip.transport;
    a->number = get32(a->tcp + 8);
    return (a->tcp[13] & ~(TCP_ECE | TCP_CWR)) == TCP_ACK &&
           a->ip.transport + 4 * (a->tcp[12] >> 4) == p->length &&
           read_options(a, a->tcp + 20, data(p) + p->length);
}

/* Whether the number, or a block from `first` on, covers this block. */
static bool covers(const struct ack *a, unsigned first, const uint8_t *block) {
    for (unsigned i = first; i < a->block_count; i++)
        if (!before(get32(block), get32(a->blocks + 8 * i)) &&
            !before(get32(a->blocks + 8 * i + 4), get32(block + 4)))
            return true;
    return !before(a->number, get32(block + 4));
}

bool ack_superseded(struct packet *earlier, struct packet *later) {
    struct ack old, new;
    if (!later || !read_bare_ack(earlier, &old) || !read_bare_ack(later, &new))
        return false;
    /* Connections may share a queue. The flags carry ECN's echo, whose changes must arrive. */
    if (old.ip.address_size != new.ip.address_size ||
        memcmp(old.ip.source, new.ip.source, 2 * old.ip.address_size) ||
        memcmp(old.tcp, new.tcp, 8) || (get16(old.tcp + 12) ^ get16(new.tcp + 12)) & 0xfff ||
        ip_traffic_class(data(earlier)) != ip_traffic_class(data(later)))
        return false;
    /* Without SACK, a sender finds a loss by counting duplicates. */
    if (before(new.number, old.number) || (new.number == old.number && !old.block_count))
        return false;
    /* A block that reports a duplicate (RFC 2883) is sent only once. */
    if (old.block_count && covers(&old, 1, old.blocks))
        return false;
    for (unsigned i = 0; i < old.block_count; i++)
        if (!covers(&new, 0, old.blocks + 8 * i))
            return false;
    return true;
}
