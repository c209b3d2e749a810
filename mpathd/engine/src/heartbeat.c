/* Whether a link works in both directions, and its delay and loss as heartbeats measure them. */
#include "heartbeat.h"

#include <math.h>

#include "flow.h"
#include "link.h"
#include "packet.h"
#include "shaper.h"
#include "sink.h"
#include "thin.h"
#include "timer.h"
#include "wire.h"

/* Silence is counted in our own heartbeats, so that our pauses are not blamed on the peer. */
#define SUSPECT_BEATS 2
#define STALL_BEATS 2                /* quick ones */
#define SILENCE_MEMORY (20 * SECOND) /* a half-life */
/* Quick heartbeats keep a lossy link from passing for a dead one. */
#define HURRIED_INTERVAL (10 * MS)
#define HURRY_TIME (2 * SECOND)
#define SUPPRESSED_INTERVAL (10 * SECOND) /* well within the 30 s that a NAT keeps a mapping */
#define DORMANCY_NOTICES 5                /* at the usual pace, so that the peer surely hears one */
#define MISSED_BEATS 2
#define RADIO_WAKEUP (500 * MS) /* for a radio to leave its idle state */

static uint32_t microseconds(ns time) { return (uint32_t)(time / US); }

static ns paced(const struct link *l, ns interval) { return MAX(interval, thin_pace(&l->thin)); }

static bool suspect(const struct link *l) {
    return l->heartbeat.silence >= SUSPECT_BEATS * link_idle_interval(l);
}

static ns usual_silence(const struct engine *e, const struct heartbeat *h) {
    return (ns)(h->longest_silence * exp2((double)(h->longest_at - e->now) / SILENCE_MEMORY));
}

/* A radio or a busy host is often silent for a while. Each link is judged by its own past. */
static bool stalls(const struct engine *e, const struct link *l) {
    const struct heartbeat *h = &l->heartbeat;
    ns quick = paced(l, HURRIED_INTERVAL);
    ns limit = MAX(STALL_BEATS * quick, 2 * usual_silence(e, h) + quick);
    return l->set.liveness.stalls && (link_overdue(l) || (h->peer_hurries && h->silence >= limit));
}

static void end_silence(const struct engine *e, struct link *l) {
    struct heartbeat *h = &l->heartbeat;
    if (l->up && h->peer_hurries && h->silence && h->silence > usual_silence(e, h)) {
        h->longest_silence = MIN(h->silence, OVERDUE_BEATS * link_idle_interval(l));
        h->longest_at = e->now;
    }
    h->silence = 0;
}

static bool may_suppress(const struct link *l) {
    return l->set.liveness.dormant && l->heartbeat.missed < MISSED_BEATS;
}

static void send_heartbeat(struct engine *e, struct link *l) {
    struct heartbeat *h = &l->heartbeat;
    struct packet *p = packet_new(e, 0, HEARTBEAT_SIZE);
    if (!p)
        return;
    uint8_t *b = memset(data(p), 0, HEARTBEAT_SIZE);
    b[H_TYPE] = WIRE_VERSION << 4 | HEARTBEAT;
    /* Our heartbeats are measured only as often as the peer's echo them. */
    bool hurry = suspect(l) || l->set.heartbeat <= HURRIED_INTERVAL;
    b[H_FLAGS] = (h->hears ? B_HEARS : 0) | (hurry ? B_HURRY : 0);
    b[H_FLAGS] |= (may_suppress(l) ? B_DORMANT : 0) | (l->set.liveness.backup ? B_BACKUP : 0);
    put16(b + B_PACE, l->thin.pace / MS);
    put32(b + B_TIME, microseconds(e->now));
    uint64_t sent = l->count.tx_bytes - l->count.tx_mtu_bytes;
    put32(b + B_SENT, (uint32_t)(sent + HEARTBEAT_SIZE + l->overhead));
    if (h->theirs.known) {
        b[H_FLAGS] |= B_ECHO;
        put32(b + B_ECHO_TIME, h->theirs.time);
        put32(b + B_ECHO_SENT, h->theirs.sent);
        put32(b + B_ARRIVAL, h->theirs.arrival);
        put32(b + B_RECEIVED, h->theirs.received);
        put32(b + B_HELD, microseconds(e->now) - h->theirs.arrival);
    }
    shaper_bypass(e, l, p);
}

static void update_state(struct engine *e, struct link *l) {
    struct heartbeat *h = &l->heartbeat;
    bool up = h->hears && h->heard, stalled = up && h->silence && stalls(e, l);
    if (stalled != h->stalled)
        sink_notify(e);
    h->stalled = stalled;
    if (up == l->up)
        return;
    l->up = up;
    if (up) {
        for (unsigned i = 0; i < MAX_FLOWS; i++)
            if (e->flows[i] && e->flows[i]->queue.bytes)
                timer_by(e, &e->flows[i]->pacer, e->now);
    } else {
        l->count.downs++;
        h->theirs.known = h->ours.known = false; /* an outage is not a loss rate */
        h->logged = 0;
        l->thin = (struct thin){0}; /* it may come back over another route */
        shaper_flush(e, l);
    }
    sink_notify(e);
}

static void schedule(struct engine *e, struct link *l) {
    struct heartbeat *h = &l->heartbeat;
    h->interval = l->set.heartbeat;
    if (l->up && e->now < h->hurry_until)
        h->interval = MIN(h->interval, HURRIED_INTERVAL);
    h->interval = paced(l, h->interval);
    if (h->suppressed ? h->suppressed_beats >= DORMANCY_NOTICES : !l->up && l->set.liveness.dormant)
        h->interval = SUPPRESSED_INTERVAL;
    timer_by(e, &h->timer, on_grid(e->now + 1, h->interval));
}

void heartbeat_settle(struct engine *e, struct link *l) {
    struct heartbeat *h = &l->heartbeat;
    bool suppressed = l->up && may_suppress(l) && h->peer_dormant;
    if (suppressed != h->suppressed) {
        h->suppressed = suppressed;
        h->suppressed_beats = 0;
        h->peer_hurries = false;
        h->silence = 0;
        h->grace_until = e->now + l->count.rtt + RADIO_WAKEUP;
    }
    if (h->interval == SUPPRESSED_INTERVAL)
        schedule(e, l);
}

static void due(struct engine *e, struct timer *timer) {
    struct link *l = OWNER(timer, struct link, heartbeat.timer);
    struct heartbeat *h = &l->heartbeat;
    if (h->received) {
        end_silence(e, l);
        h->missed = 0;
    } else if (h->suppressed) {
        h->missed += h->suppressed_beats >= DORMANCY_NOTICES;
    } else if (e->now >= h->grace_until) {
        h->silence += h->interval;
    }
    h->received = false;
    h->suppressed_beats += h->suppressed;
    if (h->silence >= MAX(l->set.liveness.dead, 2 * OVERDUE_BEATS * thin_pace(&l->thin)))
        h->hears = h->heard = false;
    else if (suspect(l))
        h->hurry_until = e->now + HURRY_TIME;
    update_state(e, l);
    heartbeat_settle(e, l);
    send_heartbeat(e, l);
    schedule(e, l);
}

void heartbeat_set_cookie(struct engine *e, struct link *l, uint64_t cookie) {
    struct heartbeat *h = &l->heartbeat;
    if (cookie == l->cookie)
        return;
    l->cookie = cookie;
    h->hears = h->heard = h->received = h->theirs.known = h->ours.known = false;
    h->suppressed = h->peer_dormant = false;
    h->silence = h->interval = h->logged = h->missed = 0;
    h->timer.fire = due;
    update_state(e, l);
    if (cookie)
        timer_set(e, &h->timer, e->now);
    else
        timer_cancel(e, &h->timer);
}

static void take_echo(struct engine *e, struct link *l, const uint8_t *b) {
    struct heartbeat *h = &l->heartbeat;
    struct echo echo = {true, get32(b + B_ECHO_TIME), get32(b + B_ECHO_SENT), get32(b + B_ARRIVAL),
                        get32(b + B_RECEIVED)};
    if (h->ours.known && ahead(echo.time, h->ours.time) <= 0)
        return;
    int32_t rtt = (int32_t)(microseconds(e->now) - echo.time - get32(b + B_HELD));
    l->count.rtt = MAX(rtt, 1) * US;
    /* Followed by its changes, so that the clocks' offset cannot wrap it. */
    l->count.one_way += US * (int32_t)(echo.arrival - echo.time - microseconds(l->count.one_way));
    if (h->ours.known) {
        l->count.confirmed_sent += echo.sent - h->ours.sent;
        l->count.confirmed_received += echo.received - h->ours.received;
        l->count.confirmed_time += US * MAX((int32_t)(echo.arrival - h->ours.arrival), 0);
        /* Nothing reads an idle link unless it is told to. */
        bool lost = echo.sent - h->ours.sent > echo.received - h->ours.received;
        if (lost && l->set.heartbeat > HURRIED_INTERVAL && !link_active(l, e->now))
            sink_notify(e);
    }
    h->ours = echo;
    const struct link_counts *c = &l->count;
    h->log[h->logged++ % ECHO_LOG] = (struct echo_record){
        c->confirmed_sent, c->confirmed_received, c->confirmed_time, c->one_way, c->rtt};
    if (l->shaper.queue.bytes)
        link_mark_dirty(e, l);
}

void heartbeat_receive(struct engine *e, struct link *l, const uint8_t *b) {
    struct heartbeat *h = &l->heartbeat;
    uint32_t time = get32(b + B_TIME), behind = h->theirs.time - time;
    if (h->theirs.known && behind && behind < SECOND / US)
        return; /* overtaken by a later one */
    /* One that we have asked to hurry keeps on, but only once it has heard the request. */
    bool complies = l->set.heartbeat <= HURRIED_INTERVAL && h->theirs.known &&
                 (time - h->theirs.time) * US < 2 * HURRIED_INTERVAL;
    h->theirs = (struct echo){true, time, get32(b + B_SENT), microseconds(e->now),
                              (uint32_t)(l->count.rx_bytes - l->count.rx_mtu_bytes)};
    if (b[H_FLAGS] & B_ECHO)
        take_echo(e, l, b);
    bool first = !h->hears;
    h->hears = true;
    h->heard = b[H_FLAGS] & B_HEARS;
    thin_hear(e, &l->thin, get16(b + B_PACE) * MS);
    h->peer_dormant = b[H_FLAGS] & B_DORMANT;
    if (h->peer_backup != !!(b[H_FLAGS] & B_BACKUP)) {
        h->peer_backup = !h->peer_backup;
        sink_notify(e);
    }
    end_silence(e, l);
    h->peer_hurries = complies || b[H_FLAGS] & B_HURRY;
    update_state(e, l);
    heartbeat_settle(e, l);
    if (b[H_FLAGS] & B_HURRY && l->up) {
        h->hurry_until = e->now + HURRY_TIME;
        schedule(e, l);
    }
    if (first)
        send_heartbeat(e, l);
}
