/* Datagrams from a link. */
#include "rig.h"

#include "checksum.h"
#include "ip.h"
#include "wire.h"

enum { TAG = 0x03, RAW = 0x04, REPAIR = 0x08, TRAIN = 0x10, PAD = 0x20, DAMAGE = 0x40 };

/* Make the inner packet fit to be merged, as number `index` of its connection. */
static void repair(uint8_t *packet, size_t length, unsigned index) {
    struct ip ip;
    if (index && length >= 20 && packet[0] >> 4 == 4)
        put16(packet + 4, get16(packet + 4) + 1);
    repair_lengths(packet, length);
    if (!ip_parse(packet, length, &ip) || ip.port < 0 || ip.transport + 20 > length)
        return;
    uint8_t *transport = packet + ip.transport, *field = transport + (ip.protocol == TCP ? 16 : 6);
    unsigned size = length - ip.transport;
    if (ip.protocol != TCP)
        put16(transport + 4, size);
    else if (index)
        put32(transport + 4, get32(transport + 4) + size - 4 * (transport[12] >> 4));
    put16(field, 0);
    uint64_t pseudo = checksum_pseudo(packet, ip.protocol, size);
    uint16_t sum = ~checksum_fold(checksum_add(transport, size, pseudo));
    memcpy(field, &sum, 2);
}

static void take(struct engine *e, struct step step) {
    if (step.flags & DAMAGE) {
        rig_damage_next(step.bytes, step.length);
        return;
    }
    uint8_t datagram[MAX_DATAGRAM + 8] = {0};
    unsigned tag = step.flags & TAG;
    size_t length = MIN(step.length + (step.flags & PAD ? 1400 : 0), sizeof datagram);
    memcpy(datagram, step.bytes, MIN(step.length, length));
    if (!(step.flags & RAW))
        put64(datagram + H_COOKIE, cookie_of(tag));
    unsigned header = header_size(datagram[H_HOPS]);
    for (unsigned i = 0; i < (step.flags & TRAIN ? 70 : 1); i++) {
        if (step.flags & REPAIR && length > header)
            repair(datagram + header, length - header, i);
        rig_receive(e, tag, datagram, length);
        put32(datagram + H_SEQUENCE, get32(datagram + H_SEQUENCE) + 1);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size) {
    rig_run(input, size, take);
    return 0;
}
