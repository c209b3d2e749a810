/* A batch's deliveries, merged per connection so that the kernel handles them as few packets.
 * Stages: find the packet's run, see whether it continues it, write the run.
 *
 * The kernel takes a merged packet's checksum on trust, so every part is verified here.
 */
#include "coalesce.h"

#include "checksum.h"
#include "engine.h"
#include "ip.h"
#include "packet.h"
#include "sink.h"
#include "vnet.h"
#include "wire.h"

#define RUNS 16
#define MOST_PARTS 64

struct run {
    struct ip ip;
    unsigned headers, payload, count; /* the first part's; the others' payloads are no longer */
    unsigned total;
    struct packet *parts[MOST_PARTS];
};

static void write_run(struct engine *e, struct run *run) {
    struct vnet v = {0};
    struct iovec parts[1 + MOST_PARTS] = {{&v, sizeof v}};
    uint8_t *first = data(run->parts[0]);
    uint64_t bytes = 0;
    for (unsigned i = 0; i < run->count; i++) {
        unsigned skip = i ? run->headers : 0;
        parts[i + 1] = (struct iovec){data(run->parts[i]) + skip, run->parts[i]->length - skip};
        bytes += run->parts[i]->length;
    }
    if (run->count > 1) {
        bool tcp = run->ip.protocol == TCP;
        uint8_t *transport = first + run->ip.transport;
        unsigned size = run->total - run->ip.transport;
        v = (struct vnet){NEEDS_CHECKSUM, GSO_UDP, run->headers, run->payload, run->ip.transport,
                          tcp ? 16 : 6};
        ip_set_length(first, run->total);
        if (tcp) {
            v.gso_type = run->ip.address_size == 4 ? GSO_TCP4 : GSO_TCP6;
            transport[13] = data(run->parts[run->count - 1])[run->ip.transport + 13];
        } else {
            put16(transport + 4, size);
        }
        uint16_t pseudo = checksum_fold(checksum_pseudo(first, run->ip.protocol, size));
        memcpy(transport + v.checksum_offset, &pseudo, 2);
    }
    if (e->sink->write_tun(e, parts, 1 + run->count)) {
        e->counters.tun_out_packets += run->count;
        e->counters.tun_out_bytes += bytes;
    } else {
        e->drops.tun_write += run->count;
    }
    while (run->count)
        packet_free(e, run->parts[--run->count]);
}

/* The length of the headers of a packet that may be merged, else 0. */
static unsigned mergeable(const struct engine *e, const struct ip *ip, struct packet *p) {
    const uint8_t *transport = data(p) + ip->transport;
    if (ip->port < 0 || ip->transport != (ip->address_size == 4 ? 20 : 40))
        return 0;
    unsigned size = p->length - ip->transport;
    if (ip->protocol == UDP)
        return e->uso && size > 8 && get16(transport + 4) == size && get16(transport + 6)
                   ? ip->transport + 8
                   : 0;
    if (ip->protocol != TCP || !e->tso || size <= 20 || (transport[13] & ~TCP_PSH) != TCP_ACK)
        return 0;
    unsigned header = 4 * (transport[12] >> 4);
    return header >= 20 && header < size ? ip->transport + header : 0;
}

static bool intact(const struct ip *ip, struct packet *p) {
    unsigned size = p->length - ip->transport;
    uint64_t pseudo = checksum_pseudo(data(p), ip->protocol, size);
    return checksum_fold(checksum_add(data(p) + ip->transport, size, pseudo)) == 0xffff &&
           (ip->address_size == 16 || checksum_fold(checksum_add(data(p), 20, 0)) == 0xffff);
}

static bool same_connection(const struct ip *a, const struct ip *b) {
    return a->port == b->port && a->source_port == b->source_port && a->protocol == b->protocol &&
           a->address_size == b->address_size && !memcmp(a->source, b->source, 2 * a->address_size);
}

static bool continues(const struct run *run, const struct ip *ip, struct packet *p,
                      unsigned headers) {
    struct packet *last = run->parts[run->count - 1];
    const uint8_t *a = data(last), *b = data(p);
    if (headers != run->headers || last->length - headers != run->payload ||
        p->length > last->length || run->count == MOST_PARTS ||
        run->total + p->length - headers > UINT16_MAX)
        return false;
    if (ip->address_size == 16) {
        if (memcmp(a, b, 4) || a[7] != b[7])
            return false;
    } else { /* cutting it up again numbers the parts in sequence */
        if (a[1] != b[1] || memcmp(a + 6, b + 6, 3) || get16(b + 4) != (uint16_t)(get16(a + 4) + 1))
            return false;
    }
    if (ip->protocol == TCP) {
        a += ip->transport;
        b += ip->transport;
        if (a[13] != TCP_ACK || get32(b + 4) != get32(a + 4) + run->payload ||
            memcmp(a + 8, b + 8, 5) || memcmp(a + 14, b + 14, 2) ||
            memcmp(a + 18, b + 18, headers - ip->transport - 18))
            return false;
    }
    return (run->count > 1 || intact(&run->ip, last)) && intact(ip, p);
}

void coalesce_output(struct engine *e) {
    struct run runs[RUNS];
    unsigned used = 0, victim = 0;
    for (struct packet *p; (p = queue_pop(&e->delivered));) {
        struct ip ip;
        if (!ip_parse(data(p), p->length, &ip)) {
            DROP(e, p, malformed);
            continue;
        }
        /* Fragments show no ports, so only writing everything keeps their connection in order. */
        for (unsigned i = 0; ip.fragment && i < used; i++)
            if (runs[i].count)
                write_run(e, &runs[i]);
        struct run *run = NULL, *unused = NULL;
        for (unsigned i = 0; i < used && !run; i++) {
            if (!runs[i].count)
                unused = &runs[i];
            else if (same_connection(&runs[i].ip, &ip))
                run = &runs[i];
        }
        unsigned headers = mergeable(e, &ip, p);
        if (run && headers && continues(run, &ip, p, headers)) {
            run->parts[run->count++] = p;
            run->total += p->length - headers;
            continue;
        }
        if (!run && !unused && used == RUNS)
            run = &runs[victim++ % RUNS];
        if (run)
            write_run(e, run);
        else
            run = unused ? unused : &runs[used++];
        run->ip = ip;
        run->headers = headers;
        run->payload = p->length - headers;
        run->total = p->length;
        run->count = 1;
        run->parts[0] = p;
        if (!headers)
            write_run(e, run);
    }
    for (unsigned i = 0; i < used; i++)
        if (runs[i].count)
            write_run(e, &runs[i]);
}
