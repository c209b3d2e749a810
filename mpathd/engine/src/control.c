/* Control messages: Python writes and reads them, and the engine limits their rate. */
#include "control.h"

#include "engine.h"
#include "link.h"
#include "packet.h"
#include "sink.h"
#include "wire.h"

/* Each control message costs Python a MAC. A sender without the cookie gets a budget apart, so
 * that its flood cannot crowd out the real neighbour.
 */
static const ns CONTROL_COST[2] = {10 * MS, 200 * US};
#define CONTROL_BURST (400 * MS)

void control_receive(struct engine *e, struct link *l, bool trusted, const uint8_t *message,
                     size_t length) {
    ns *next = &l->control.next_free[trusted];
    *next = MAX(*next, e->now - CONTROL_BURST);
    if (*next <= e->now && e->sink->pass_control(e, l->tag, message, length))
        *next += CONTROL_COST[trusted];
    else
        e->drops.control_flood++;
}

void control_send(struct engine *e, const uint8_t *tagged, size_t length) {
    struct link *l = length ? e->links[tagged[0]] : NULL;
    if (!l || length - 1 > MAX_DATAGRAM - SHORT_HEADER) {
        l ? e->drops.too_big++ : e->drops.no_link++;
        return;
    }
    struct packet *p = packet_new(e, 0, SHORT_HEADER + length - 1);
    if (!p)
        return;
    uint8_t *header = memset(data(p), 0, SHORT_HEADER);
    header[H_TYPE] = WIRE_VERSION << 4 | CONTROL;
    /* Only a probe is longer than what every link must carry. Its loss is an answer, no fault. */
    if (p->length + l->overhead > LEAST_MTU)
        header[H_FLAGS] = C_MTU_PROBE;
    memcpy(header + SHORT_HEADER, tagged + 1, length - 1);
    link_express(e, l, p);
}
