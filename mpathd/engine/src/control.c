/* Control messages: Python writes and reads them, and the engine limits their rate. */
#include "control.h"

#include "engine.h"
#include "link.h"
#include "origin.h"
#include "packet.h"
#include "sink.h"
#include "wire.h"

/* Each control message costs Python a MAC. A sender without the cookie gets a budget apart, so
 * that its flood cannot crowd out the real neighbour.
 */
static const ns CONTROL_COST[2] = {10 * MS, 200 * US};
#define CONTROL_BURST (400 * MS)
/* Strangers are spread over many budgets, so that one address cannot keep a client out. */
#define STRANGER_COST (100 * MS)
#define STRANGER_BURST (4 * SECOND)

void control_receive(struct engine *e, struct link *l, bool trusted, const uint8_t *message,
                     size_t length) {
    if (!spend(e->now, &l->control_free[trusted], CONTROL_COST[trusted], CONTROL_BURST) ||
        !e->sink->pass_control(e, l->tag, message, length))
        e->drops.control_flood++;
}

static bool handshake_allowed(struct engine *e, struct link *l, const struct origin *origin) {
    if (l)
        return spend(e->now, &l->control_free[false], CONTROL_COST[false], CONTROL_BURST);
    /* One IPv6 host has a whole /64 to send from. A mapped IPv4 address starts with zeros. */
    uint64_t network = get64(origin->remote);
    uint32_t hash = mix(network ? network : get64(origin->remote + 8), e->hash_seed);
    ns *next_free = &e->strangers[hash % STRANGER_BUCKETS];
    return spend(e->now, next_free, STRANGER_COST, STRANGER_BURST);
}

void control_receive_handshake(struct engine *e, struct link *l, const uint8_t *datagram,
                               size_t length, const struct origin *origin) {
    uint8_t message[sizeof *origin + MAX_HANDSHAKE];
    if (length > MAX_HANDSHAKE) {
        e->drops.malformed++;
        return;
    }
    memcpy(message, origin, sizeof *origin);
    memcpy(message + sizeof *origin, datagram, length);
    if (!handshake_allowed(e, l, origin) ||
        !e->sink->pass_control(e, HANDSHAKE_TAG, message, sizeof *origin + length))
        e->drops.handshake_flood++;
}

void control_send(struct engine *e, const uint8_t *tagged, size_t length) {
    struct link *l = length ? e->links[tagged[0]] : NULL;
    if (!l || length - 1 > MAX_DATAGRAM - COMMON_HEADER) {
        l ? e->drops.too_big++ : e->drops.no_link++;
        return;
    }
    struct packet *p = packet_new(e, 0, COMMON_HEADER + length - 1);
    if (!p)
        return;
    uint8_t *header = memset(data(p), 0, COMMON_HEADER);
    header[H_TYPE] = WIRE_VERSION << 4 | CONTROL;
    /* Only a probe is longer than what every link must carry. Its loss is an answer, no fault. */
    if (p->length + l->overhead > LEAST_MTU)
        header[H_FLAGS] = C_MTU_PROBE;
    memcpy(header + COMMON_HEADER, tagged + 1, length - 1);
    shaper_bypass(e, l, p);
}
