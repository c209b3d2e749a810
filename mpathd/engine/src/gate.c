/* Heartbeats carry the count of bytes sent. Once one is echoed, all before it has arrived or is
 * lost, so loss never holds the window shut.
 */
#include "gate.h"

#include "engine.h"
#include "link.h"
#include "wire.h"

/* Bulk waits at its ingress, where each connection has a queue. This much more passes, so that
 * sparse packets and probes need not wait behind it.
 */
#define SPARSE_ROOM 1.25

static double in_flight(const struct link *l) {
    uint32_t sent = (uint32_t)(l->count.tx_bytes - l->count.tx_mtu_bytes);
    return l->heartbeat.ours.known ? sent - l->heartbeat.ours.sent : 0;
}

static bool shut(const struct engine *e, const struct link *l) {
    return e->now < l->gate.shut_until || link_overdue(l);
}

bool gate_passes(const struct engine *e, const struct link *l) {
    double window = l->gate.window;
    return !shut(e, l) && (!window || in_flight(l) < SPARSE_ROOM * window + 2 * FULL_PACKET);
}

bool gate_has_room(const struct engine *e, const struct link *l) {
    double window = l->gate.window;
    return !shut(e, l) && (!window || in_flight(l) + l->shaper.queue.bytes < window);
}
