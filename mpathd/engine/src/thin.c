/* Packet pairs: a datagram that left right behind another arrives later by its own sending time.
 *
 * MTU probes are known to leave together, so only they can show a link to be thin. Any long
 * datagram that comes sooner shows that it is not.
 */
#include "thin.h"

#include "sink.h"
#include "wire.h"

#define LONG_DATAGRAM 1000
#define LEAST_PACE (10 * MS) /* no heartbeats are quicker anyway */
#define MOST_PACE (250 * MS)

void thin_observe(struct engine *e, struct thin *t, const uint8_t *datagram, unsigned length,
                  unsigned overhead) {
    bool pair = t->probe && wire_type(datagram) == CONTROL && length < t->length;
    if (length >= LONG_DATAGRAM && (pair || t->pace)) {
        ns gap = MIN(e->now - t->arrived, SECOND);
        ns pace = gap * THIN_SHARE * (HEARTBEAT_SIZE + overhead) / (length + overhead);
        pace = pace < LEAST_PACE ? 0 : MIN(pace, MOST_PACE);
        /* One pair may have been pulled apart on its way, so it takes two to raise the pace. */
        t->pace = !pair ? MIN(pace, t->pace) : t->paired ? MIN(pace, t->sample) : pace;
        t->sample = pair ? pace : t->sample;
        t->paired |= pair;
    }
    t->arrived = e->now;
    t->length = length;
    t->probe = wire_is_mtu_probe(datagram);
}

void thin_hear(struct engine *e, struct thin *t, ns peer_pace) {
    peer_pace = MIN(peer_pace, MOST_PACE);
    if (!peer_pace != !t->peer_pace)
        sink_notify(e);
    t->peer_pace = peer_pace;
}
