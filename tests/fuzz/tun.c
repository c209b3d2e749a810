/* Frames from the TUN, which cross the wires and come out of the TUN again. */
#include "rig.h"

#include "checksum.h"
#include "flow.h"
#include "ip.h"
#include "packet.h"
#include "segment.h"
#include "vnet.h"

enum { PADDING = 0x03, REPAIR = 0x08 };
#define MOST_SEGMENTS 256 /* more would only slow the search */

/* What was cut just now is still at the tail of its queue. */
static void check_segments(struct engine *e) {
    for (unsigned i = 0; i < e->flow_count; i++) {
        struct fair *queue = &e->flows[i]->queue;
        for (struct bucket *b = queue->buckets; b < queue->buckets + queue->size; b++)
            if (b->packets.head && b->packets.tail->time == e->now)
                assert(checksums_hold(data(b->packets.tail), b->packets.tail->length));
    }
}

/* As the kernel leaves it: the field holds the sum of the pseudo-header. */
static void start_checksum(uint8_t *packet, size_t length) {
    struct ip ip;
    if (!ip_parse(packet, length, &ip) || ip.port < 0)
        return;
    unsigned at = ip.transport + (ip.protocol == TCP ? 16 : 6);
    uint16_t sum = checksum_fold(checksum_pseudo(packet, ip.protocol, length - ip.transport));
    if (at + 2 <= length)
        memcpy(packet + at, &sum, 2);
}

static void take(struct engine *e, struct step step) {
    static const size_t padding[] = {0, 1200, 1400, 60000};
    struct vnet v = {0};
    size_t length = MIN(step.length + padding[step.flags & PADDING], sizeof v + UINT16_MAX);
    memcpy(&v, step.bytes, MIN(step.length, sizeof v));
    if (v.gso_type && v.gso_size)
        length = MIN(length, (size_t)v.gso_size * MOST_SEGMENTS);
    uint8_t *frame = memcpy(calloc(1, length), step.bytes, MIN(step.length, length));
    if (step.flags & REPAIR && length > sizeof v)
        repair_lengths(frame + sizeof v, length - sizeof v);
    if (v.gso_type && v.flags & NEEDS_CHECKSUM && length > sizeof v)
        start_checksum(frame + sizeof v, length - sizeof v);
    /* Whatever the engine sent, it must be able to read. */
    static uint64_t refused;
    if (!e->counters.tun_in_packets)
        refused = e->drops.malformed;
    assert(e->drops.malformed == refused);
    e->now++;
    segment_input(e, frame, length);
    refused = e->drops.malformed;
    if (v.gso_type)
        check_segments(e);
    free(frame);
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size) {
    rig_run(input, size, take);
    return 0;
}
