/* The sending side of a link. Stages: shape (shaper.c), fragment, emulate loss and delay,
 * seal, send.
 */
#include "link.h"

#include "ecn.h"
#include "engine.h"
#include "fragment.h"
#include "meter.h"
#include "packet.h"
#include "seal.h"
#include "shaper.h"
#include "sink.h"
#include "timer.h"
#include "wire.h"

void link_mark_dirty(struct engine *e, struct link *l) {
    if (!l->dirty) {
        l->dirty = true;
        l->next_dirty = e->dirty;
        e->dirty = l;
    }
}

static void delay_due(struct engine *e, struct timer *t) {
    link_mark_dirty(e, OWNER(t, struct link, delay_line.timer));
}

struct link *link_set(struct engine *e, uint8_t tag, const struct link_settings *settings) {
    struct link *l = e->links[tag];
    if (!l) {
        if (!(l = calloc(1, sizeof *l)) || !shaper_init(&l->shaper)) {
            free(l);
            return NULL;
        }
        l->tag = tag;
        l->socket.descriptor = -1;
        l->mtu = UINT16_MAX;
        l->last_data = LONG_AGO;
        l->meter.since = e->now;
        l->delay_line.timer.fire = delay_due;
        e->links[tag] = l;
    }
    /* What the last packet still owes is paid at the new rate, or not at all if that is lower. */
    if (l->shaper.next_free > e->now && settings->rate != l->set.rate) {
        double part = settings->rate ? MIN(l->set.rate / settings->rate, 1) : 0;
        l->shaper.next_free = e->now + (ns)((l->shaper.next_free - e->now) * part);
    }
    e->encrypted_links += settings->encrypt - l->set.encrypt;
    l->set = *settings;
    l->overhead = settings->ipv6 ? IPV6_OVERHEAD : IPV4_OVERHEAD;
    l->overhead += settings->encrypt ? SEAL_OVERHEAD : 0;
    heartbeat_settle(e, l);
    if (l->shaper.queue.bytes)
        link_mark_dirty(e, l);
    return l;
}

void link_remove(struct engine *e, struct link *l) {
    shaper_flush(e, l);
    for (struct packet *p; (p = queue_pop(&l->delay_line.packets)) || (p = queue_pop(&l->outbox));)
        DROP(e, p, link_down);
    fragments_destroy(e, &l->fragments);
    keys_destroy(e, &l->keys);
    e->encrypted_links -= l->set.encrypt;
    timer_cancel(e, &l->delay_line.timer);
    timer_cancel(e, &l->heartbeat.timer);
    if (l->dirty) {
        struct link **place = &e->dirty;
        while (*place != l)
            place = &(*place)->next_dirty;
        *place = l->next_dirty;
    }
    e->links[l->tag] = NULL;
    free(l->shaper.queue.buckets);
    free(l);
}

bool link_active(const struct engine *e, const struct link *l) {
    return e->now - l->last_data < IDLE_AFTER;
}

void link_enqueue(struct engine *e, uint8_t tag, struct packet *p) {
    struct link *l = e->links[tag];
    if (!l || !l->up) {
        l ? (l->count.drops++, DROP(e, p, link_down)) : DROP(e, p, no_link);
        return;
    }
    if (wire_type(data(p)) != PROBE) {
        if (!link_active(e, l)) {
            meter_update(e, l);
            engine_notify(e);
        }
        l->last_data = e->now;
    }
    shaper_enqueue(e, l, p);
}

void link_transmit(struct engine *e, struct link *l, struct packet *p) {
    put64(data(p) + H_COOKIE, l->cookie);
    if (wire_type(data(p)) != FRAGMENT)
        p->traffic_class = ecn_encapsulate(l, data(p));
    /* Control messages stay whole, since some of them are there to test the MTU. */
    if (p->cost > l->mtu && wire_type(data(p)) != CONTROL) {
        l->fragments.id++;
        shaper_charge(l, 2 * SHORT_HEADER + l->overhead);
        for (int second = 0; second < 2; second++) {
            struct packet *half = fragment_cut(e, l, p, second);
            if (half)
                link_transmit(e, l, half);
        }
        packet_free(e, p);
        return;
    }
    /* Virtual links pass a GSO frame whole, whatever their MTU. */
    p->alone = wire_type(data(p)) == CONTROL;
    l->count.tx_packets++;
    l->count.tx_bytes += p->cost;
    if (wire_is_mtu_probe(data(p)))
        l->count.tx_probe_bytes += p->cost;
    if (l->set.loss && (engine_random(e) >> 11) * 0x1p-53 < l->set.loss) {
        DROP(e, p, emulated_loss);
    } else if (l->set.delay || l->delay_line.packets.head) {
        p->time = e->now + l->set.delay;
        queue_push(&l->delay_line.packets, p);
    } else {
        queue_push(&l->outbox, p);
    }
}

/* Heartbeats, control messages and replies skip the queue, so that overload cannot hide them. */
void link_express(struct engine *e, struct link *l, struct packet *p) {
    if (l->set.encrypt && !l->keys.sending) {
        packet_free(e, p); /* no loss: these are repeated until the link works */
        return;
    }
    p->cost = p->length + l->overhead;
    shaper_charge_express(e, l, p->cost);
    link_transmit(e, l, p);
    link_mark_dirty(e, l);
}

void links_send(struct engine *e) {
    while (e->dirty) {
        struct link *l = e->dirty;
        e->dirty = l->next_dirty;
        l->dirty = false;
        if (l->shaper.queue.bytes)
            shaper_run(e, l);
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
}
