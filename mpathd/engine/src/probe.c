/* Probes. Stages: the ingress sends, the egress answers, the ingress reads. */
#include "probe.h"

#include "engine.h"
#include "flow.h"
#include "link.h"
#include "packet.h"
#include "path.h"
#include "routed.h"
#include "sink.h"
#include "split.h"
#include "stream.h"
#include "timer.h"
#include "wire.h"

#define UNANSWERED_INTERVAL (500 * MS)
/* Probes leave a little after each tick, to carry the new prices. */
#define AFTER_TICK (6 * MS)
#define THIN_BEATS 4 /* between a path's probes, if its first link is thin */
#define MOST_THIN_GAP (500 * MS)

void probe_schedule(struct engine *e, struct flow *f) {
    if (!f->slots)
        return;
    ns interval = f->interval;
    if (!flow_active(f, e->now)) {
        interval = IDLE_INTERVAL;
        for (unsigned slot = 0; slot < f->slots; slot++)
            if (f->paths[slot].hops && !f->paths[slot].count.replies)
                interval = UNANSWERED_INTERVAL;
    }
    /* Flows take turns, except that idle ones go together so as to wake the network once. */
    ns phase = AFTER_TICK + (interval < IDLE_INTERVAL ? f->number * TICK % interval : 0);
    ns at = on_grid(e->now + 1 + interval - phase, interval) - interval + phase;
    ns last = LONG_AGO;
    for (unsigned slot = 0; slot < f->slots; slot++)
        last = MAX(last, f->paths[slot].probed_at);
    /* An interval that keeps changing must not bring the next probe ever closer. */
    timer_by(e, &f->prober, at - last < interval / 2 ? at + interval : at);
}

/* How much later than another a packet may arrive, judged from the paths in use. */
static ns measure_spread(struct flow *f) {
    ns least = NEVER;
    f->longest_rtt = f->standby_rtt = 0;
    for (struct path *path = f->paths; path < f->paths + f->slots; path++) {
        if (path->rate > 0 && path->smooth_rtt) {
            least = MIN(least, path->smooth_rtt);
            f->longest_rtt = MAX(f->longest_rtt, path->smooth_rtt);
        } else if (path->hops) {
            f->standby_rtt = MAX(f->standby_rtt, path->smooth_rtt);
        }
    }
    return MAX(0, f->longest_rtt - least);
}

/* Python spaces probes by a link's capacity, but knows that only in a direction that is loaded. */
static ns least_gap(const struct engine *e, const struct path *path) {
    const struct link *first = path->hops ? e->links[path->tags[0]] : NULL;
    return first ? MIN(THIN_BEATS * thin_pace(&first->thin), MOST_THIN_GAP) : 0;
}

void probe_fire(struct engine *e, struct timer *timer) {
    struct flow *f = OWNER(timer, struct flow, prober);
    ns spread = measure_spread(f);
    bool active = flow_active(f, e->now);
    for (unsigned slot = 0; slot < f->slots; slot++) {
        struct path *path = &f->paths[slot];
        ns gap = least_gap(e, path);
        ns since = MIN(e->now - path->probed_at, 2 * MAX(f->interval, gap));
        if (since < gap)
            continue;
        path->probed_at = e->now;
        if (!path_open(e, f, path))
            continue;
        unsigned hops = wire_hops(path), size = header_size(hops);
        struct packet *p = packet_new(e, 8, size + PROBE_BODY + hops * RECORD);
        if (!p)
            continue;
        uint8_t *header = memset(data(p), 0, p->length), *body = header + size;
        split_header(e, f, slot, PROBE, header);
        put32(header + H_SEQUENCE, f->sequence[1]);
        put64(body + P_TIME, e->now);
        put64(body + P_SENT, path->count.sent_inner);
        put32(body + P_LAW, f->law);
        put_float(body + P_MASS_SECONDS, active ? path->mass * since / SECOND : 0);
        put_float(body + P_LAG, active && path->rate > 0 ? (float)f->lag / SECOND : 0);
        put16(body + P_SPREAD, MIN(spread / SPREAD_UNIT, UINT16_MAX));
        put16(body + P_GENERATION, path->generation);
        hops ? shaper_enqueue(e, path->tags[0], p) : routed_send(e, p);
    }
    probe_schedule(e, f);
}

/* The reply retraces the probe's links by the tags that their far ends wrote into it. */
void probe_answer(struct engine *e, struct packet *p) {
    uint8_t *header = data(p);
    unsigned hops = header[H_HOPS];
    const uint8_t *records = header + header_size(hops) + PROBE_BODY;
    stream_probed(e, header);
    header[H_TYPE] = WIRE_VERSION << 4 | REPLY;
    if (!hops) {
        header[H_HOP] = HOP_LIMIT;
        memcpy(header + H_DESTINATION, header + H_INGRESS, 4);
        routed_send(e, p);
        return;
    }
    header[H_HOP] = 0;
    for (unsigned i = 0; i < hops; i++)
        header[H_TAGS + i] = records[(hops - 1 - i) * RECORD + R_BACK];
    shaper_bypass(e, e->links[header[H_TAGS]], p);
}

void probe_returned(struct engine *e, const uint8_t *reply) {
    const uint8_t *body = reply + header_size(reply[H_HOPS]);
    struct flow *f = e->flows[get16(reply + H_FLOW) % MAX_FLOWS];
    struct path *path = f ? &f->paths[reply[H_FLAGS] & F_SLOT] : NULL;
    ns sent_at = (ns)get64(body + P_TIME);
    uint64_t sent = get64(body + P_SENT), delivered = get64(body + P_DELIVERED);
    if (!f || get32(reply + H_INGRESS) != e->node || get16(reply + H_FLOW) != f->id ||
        !path->hops || wire_hops(path) != reply[H_HOPS] ||
        path->generation != get16(body + P_GENERATION) ||
        sent_at <= path->answered_probe || sent_at > e->now || sent > path->count.sent_inner ||
        sent < path->count.confirmed) {
        e->drops.too_late++;
        return;
    }
    uint32_t epoch = get32(body + P_EPOCH);
    if (epoch != path->egress.epoch)
        path->egress.delivered = 0; /* the egress has started afresh */
    struct path_counts *c = &path->count;
    /* The limits keep out what an earlier path in this slot delivered. */
    uint64_t more = MAX((int64_t)(delivered - path->egress.delivered), 0);
    uint64_t taken = MIN(more, sent - c->delivered);
    c->delivered += taken;
    /* Data that overtook the probe is left for the next reply, or it would pass for lost. */
    uint64_t early = c->replies ? MIN(more - taken, c->sent_inner - sent) : 0;
    path->egress.epoch = epoch;
    path->egress.delivered = delivered - early;
    path->answered_probe = sent_at;
    c->confirmed = sent;
    /* So that its first packet takes the nearest path. */
    if (!c->replies++ && !flow_active(f, e->now)) {
        f->activated = true;
        sink_notify(e);
    }
    c->marks = reply[H_MARKS];
    ns excess = reply[H_HOPS] ? 0 : (ns)(get16(reply + H_STAMP) - STAMP_BIAS) * STAMP_UNIT;
    c->rtt = MAX(e->now - sent_at + excess, 1);
    path->smooth_rtt = path->smooth_rtt ? (7 * path->smooth_rtt + c->rtt) / 8 : c->rtt;
    memcpy(path->records, body + PROBE_BODY, reply[H_HOPS] * RECORD);
}
