/* Whether a link works in both directions, and its delay and loss as heartbeats measure them. */
#include "engine.h"

/* Silence is counted in our own beats, so a pause of this process is not blamed on the peer. */
#define WORRYING_SILENCE (80 * MS)
#define FATAL_SILENCE (160 * MS)
/* Quick beats keep a lossy link from passing for a dead one. */
#define HURRIED_INTERVAL (10 * MS)
#define HURRY_TIME (2 * SECOND)

static uint32_t microseconds(ns time) { return (uint32_t)(time / US); }

static void send_beat(struct engine *e, struct link *l) {
    struct packet *p = packet_new(e, 0, HEARTBEAT_SIZE);
    if (!p)
        return;
    uint8_t *b = memset(data(p), 0, HEARTBEAT_SIZE);
    b[H_TYPE] = WIRE_VERSION << 4 | HEARTBEAT;
    /* Our beats are measured only as often as the peer's echo them. */
    bool hurry = l->silence >= WORRYING_SILENCE || l->set.heartbeat <= HURRIED_INTERVAL;
    b[H_FLAGS] = B_ECN | (l->hears ? B_HEARS : 0) | (hurry ? B_HURRY : 0);
    put32(b + B_TIME, microseconds(e->now));
    uint64_t sent = l->count.tx_bytes - l->count.tx_probe_bytes;
    put32(b + B_SENT, (uint32_t)(sent + HEARTBEAT_SIZE + l->overhead));
    if (l->theirs.known) {
        b[H_FLAGS] |= B_ECHO;
        put32(b + B_ECHO_TIME, l->theirs.time);
        put32(b + B_ECHO_SENT, l->theirs.sent);
        put32(b + B_ARRIVAL, l->theirs.arrival);
        put32(b + B_RECEIVED, l->theirs.received);
        put32(b + B_HELD, microseconds(e->now) - l->theirs.arrival);
    }
    link_express(e, l, p);
}

static void judge(struct engine *e, struct link *l) {
    bool up = l->hears && l->heard;
    if (up == l->up)
        return;
    l->up = up;
    if (up) {
        for (unsigned i = 0; i < MAX_FLOWS; i++)
            if (e->flows[i] && e->flows[i]->queue.bytes)
                timer_by(e, &e->flows[i]->pacer, e->now);
    } else {
        l->count.downs++;
        l->theirs.known = l->ours.known = false; /* an outage is not a loss rate */
        link_flush(e, l);
    }
    engine_news(e);
}

static void schedule(struct engine *e, struct link *l) {
    l->beat_interval = l->set.heartbeat;
    if (l->up && e->now < l->hurry_until)
        l->beat_interval = MIN(l->beat_interval, HURRIED_INTERVAL);
    timer_by(e, &l->beat, on_grid(e->now + 1, l->beat_interval));
}

static void beat(struct engine *e, struct timer *timer) {
    struct link *l = OWNER(timer, struct link, beat);
    l->silence = l->received ? 0 : l->silence + l->beat_interval;
    l->received = false;
    if (l->silence >= FATAL_SILENCE)
        l->hears = l->heard = false;
    else if (l->silence >= WORRYING_SILENCE)
        l->hurry_until = e->now + HURRY_TIME;
    judge(e, l);
    send_beat(e, l);
    schedule(e, l);
}

void heartbeat_set_cookie(struct engine *e, struct link *l, uint64_t cookie) {
    if (cookie == l->cookie)
        return;
    l->cookie = cookie;
    l->hears = l->heard = l->received = l->theirs.known = l->ours.known = false;
    l->silence = l->beat_interval = 0;
    l->beat.fire = beat;
    judge(e, l);
    if (cookie)
        timer_set(e, &l->beat, e->now);
    else
        timer_cancel(e, &l->beat);
}

static void take_echo(struct engine *e, struct link *l, const uint8_t *b) {
    struct beat echo = {true, get32(b + B_ECHO_TIME), get32(b + B_ECHO_SENT), get32(b + B_ARRIVAL),
                        get32(b + B_RECEIVED)};
    if (l->ours.known && (int32_t)(echo.time - l->ours.time) <= 0)
        return;
    int32_t rtt = (int32_t)(microseconds(e->now) - echo.time - get32(b + B_HELD));
    l->count.rtt = MAX(rtt, 1) * US;
    /* Followed by its changes, so that the clocks' offset cannot wrap it. */
    l->count.one_way += US * (int32_t)(echo.arrival - echo.time - microseconds(l->count.one_way));
    if (l->ours.known) {
        l->count.confirmed_sent += echo.sent - l->ours.sent;
        l->count.confirmed_received += echo.received - l->ours.received;
        l->count.confirmed_time += US * MAX((int32_t)(echo.arrival - l->ours.arrival), 0);
        /* Nothing reads an idle link unless it is told to. */
        bool lost = echo.sent - l->ours.sent > echo.received - l->ours.received;
        if (lost && l->set.heartbeat > HURRIED_INTERVAL && e->now - l->last_data >= IDLE_AFTER)
            engine_news(e);
    }
    l->ours = echo;
}

void heartbeat_receive(struct engine *e, struct link *l, const uint8_t *b) {
    uint32_t time = get32(b + B_TIME), behind = l->theirs.time - time;
    if (l->theirs.known && behind && behind < SECOND / US)
        return; /* overtaken by a later one */
    l->theirs = (struct beat){true, time, get32(b + B_SENT), microseconds(e->now),
                              (uint32_t)(l->count.rx_bytes - l->count.rx_probe_bytes)};
    if (b[H_FLAGS] & B_ECHO)
        take_echo(e, l, b);
    bool first = !l->hears;
    l->hears = true;
    l->heard = b[H_FLAGS] & B_HEARS;
    l->peer_decapsulates = b[H_FLAGS] & B_ECN;
    l->silence = 0;
    judge(e, l);
    if (b[H_FLAGS] & B_HURRY && l->up) {
        l->hurry_until = e->now + HURRY_TIME;
        schedule(e, l);
    }
    if (first)
        send_beat(e, l);
}
