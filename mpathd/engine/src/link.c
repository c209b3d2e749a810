/* A link's life, and its turn at the end of a batch. */
#include "link.h"

#include "engine.h"
#include "fragment.h"
#include "heartbeat.h"
#include "packet.h"
#include "shaper.h"
#include "timer.h"
#include "transmit.h"
#include "wire.h"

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

void links_send(struct engine *e) {
    while (e->dirty) {
        struct link *l = e->dirty;
        e->dirty = l->next_dirty;
        l->dirty = false;
        if (l->shaper.queue.bytes)
            shaper_run(e, l);
        transmit_flush(e, l);
    }
}
