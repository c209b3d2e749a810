/* What leaves a link's shaper. Stages: fragment, count, emulate loss and delay, seal, send. */
#include "transmit.h"

#include "ecn.h"
#include "link.h"
#include "seal.h"
#include "sink.h"

static void emit(struct engine *e, struct link *l, struct packet *p) {
    put64(data(p) + H_COOKIE, l->cookie);
    /* Virtual links pass a GSO frame whole, whatever their MTU. */
    p->no_gso = wire_type(data(p)) == CONTROL;
    l->count.tx_packets++;
    l->count.tx_bytes += p->cost;
    if (wire_is_mtu_probe(data(p)))
        l->count.tx_mtu_bytes += p->cost;
    if (l->set.loss && (random_next(&e->random) >> 11) * 0x1p-53 < l->set.loss) {
        DROP(e, p, emulated_loss);
    } else if (l->set.delay || l->delay_line.packets.head) {
        p->time = e->now + l->set.delay;
        queue_push(&l->delay_line.packets, p);
    } else {
        queue_push(&l->outbox, p);
    }
}

unsigned transmit(struct engine *e, struct link *l, struct packet *p) {
    p->traffic_class = ecn_encapsulate(l, data(p));
    /* Control messages stay whole, since some of them are there to test the MTU. */
    if (p->cost <= l->mtu || wire_type(data(p)) == CONTROL) {
        emit(e, l, p);
        return 0;
    }
    put64(data(p) + H_COOKIE, l->cookie);
    l->fragments.id++;
    for (int second = 0; second < 2; second++) {
        struct packet *half = fragment_cut(e, l, p, second);
        if (half)
            emit(e, l, half);
    }
    packet_free(e, p);
    return 2 * COMMON_HEADER + l->overhead;
}

void transmit_keepalive(struct engine *e, struct link *l, struct keypair *k) {
    keys_confirm(e, &l->keys, k);
    struct packet *keepalive = packet_new(e, 0, 0);
    if (keepalive) {
        keepalive->traffic_class = 0;
        keepalive->no_gso = true;
        queue_push(&l->outbox, keepalive);
        link_mark_dirty(e, l);
    }
}

void transmit_flush(struct engine *e, struct link *l) {
    /* Leaving up to half a step early keeps the mean delay right. */
    ns step = MIN(MAX(l->set.delay / 4, 1), MS / 2);
    struct queue *delayed = &l->delay_line.packets;
    while (delayed->head && delayed->head->time - step / 2 <= e->now)
        queue_push(&l->outbox, queue_pop(delayed));
    if (delayed->head)
        timer_set(e, &l->delay_line.timer, on_grid(delayed->head->time - step / 2, step));
    if (l->set.encrypt)
        seal_outbox(e, l);
    if (l->outbox.head)
        e->sink->send(e, l, l->outbox.head);
    for (struct packet *p; (p = queue_pop(&l->outbox));)
        packet_free(e, p);
}
