#include "rig.h"

#include "checksum.h"
#include "classify.h"
#include "coalesce.h"
#include "flow.h"
#include "forward.h"
#include "heartbeat.h"
#include "ip.h"
#include "link.h"
#include "packet.h"
#include "routed.h"
#include "routes.h"
#include "sink.h"
#include "stream.h"
#include "vnet.h"
#include "wire.h"

enum { OFFLOADS = 1, NARROW = 2, STICKY = 4, SLOW = 8, FAIR = 16, BY_NODES = 32, CUT = 64 };
#define FLYING 256
#define LAW 7

static struct {
    unsigned tag, length;
    uint8_t bytes[MAX_DATAGRAM];
} flying[FLYING];
static unsigned sent, landed;
static const uint8_t *damage;
static size_t damage_length;
static bool cut;

uint64_t cookie_of(unsigned tag) { return 0x0123456789abcdefu + tag / 2; }

static void send_packets(struct engine *e, struct link *l, struct packet *p) {
    (void)e;
    for (; p; p = p->next) {
        assert(p->length >= COMMON_HEADER && p->length <= MAX_DATAGRAM);
        assert(p->length + l->overhead <= l->mtu);
        assert(get64(data(p) + H_COOKIE) == cookie_of(l->tag));
        if (sent - landed == FLYING || (cut && l->tag >= 2))
            continue;
        flying[sent % FLYING].tag = l->tag ^ 1;
        flying[sent % FLYING].length = p->length;
        memcpy(flying[sent++ % FLYING].bytes, data(p), p->length);
    }
}

static bool write_tun(struct engine *e, const struct iovec *parts, int count) {
    static uint8_t frame[sizeof(struct vnet) + UINT16_MAX];
    size_t length = 0;
    for (int i = 0; i < count; length += parts[i++].iov_len) {
        assert(length + parts[i].iov_len <= sizeof frame);
        memcpy(frame + length, parts[i].iov_base, parts[i].iov_len);
    }
    struct vnet v;
    memcpy(&v, frame, sizeof v);
    length -= sizeof v;
    assert(ip_whole(frame + sizeof v, length));
    assert(!v.gso_type || (e->tso && v.gso_size && v.header_length + v.gso_size < length));
    return length % 61; /* a full TUN refuses some */
}

static bool pass_control(struct engine *e, uint8_t tag, const uint8_t *message, size_t length) {
    (void)e;
    static uint8_t copy[MAX_DATAGRAM];
    assert(tag < LINKS);
    if (length)
        memcpy(copy, message, length);
    return true;
}

static void notify(struct engine *e) { assert(e->notified); }

static const struct sink SINK = {send_packets, write_tun, pass_control, notify};

void rig_receive(struct engine *e, unsigned tag, const uint8_t *datagram, size_t length) {
    /* A copy of exactly its size, so that the sanitizer sees any read past the end. */
    uint8_t *copy = memcpy(malloc(length), datagram, length);
    bool trusted = length >= COMMON_HEADER && get64(copy + H_COOKIE) == cookie_of(tag);
    unsigned buffers = e->pool.used, streams = e->stream_count;
    uint64_t counted = e->links[tag]->count.rx_packets;
    forward_input(e, e->links[tag], copy, length, length % 16 < 4 ? length % 4 : NOT_ECT);
    assert(trusted || (buffers == e->pool.used && streams == e->stream_count &&
                       counted == e->links[tag]->count.rx_packets));
    free(copy);
}

void rig_damage_next(const uint8_t *mask, size_t length) {
    damage = mask;
    damage_length = length;
}

static void pass(struct engine *e, ns time) {
    for (int round = 0; round < 4; round++) {
        e->now += round ? 50 * US : time;
        for (; landed != sent; landed++) {
            uint8_t *bytes = flying[landed % FLYING].bytes;
            unsigned length = flying[landed % FLYING].length;
            if (damage_length && (wire_type(bytes) == PROBE || wire_type(bytes) == REPLY)) {
                for (size_t i = 0; i < MIN(length, damage_length); i++)
                    bytes[i] ^= damage[i];
                damage_length = 0;
            }
            rig_receive(e, flying[landed % FLYING].tag, bytes, length);
        }
        engine_run(e);
        assert(engine_deadline(e) > e->now); /* or the thread would spin */
        if (landed == sent)
            break;
    }
}

static void add_flow(struct engine *e, uint32_t class_id, uint8_t settings) {
    static const uint8_t tags[][10] = {{0}, {2, 1}, {0, 2, 1, 3, 0, 2, 1, 3, 0}}, routed = ROUTED;
    static const unsigned hops[] = {1, 2, 9};
    struct flow *f = flow_open(e, class_id, NODE);
    f->law = LAW;
    f->mtu = settings & NARROW ? LEAST_MTU - 68 : 1432;
    f->sticky = settings & STICKY;
    for (unsigned slot = 0; slot < (settings & BY_NODES ? 1 : 3); slot++) {
        flow_set_path(e, f, slot, settings & BY_NODES ? &routed : tags[slot], hops[slot]);
        f->paths[slot].rate = (settings & SLOW ? 1e5 : 1e8) / (1 + slot);
        f->paths[slot].mass = 1;
    }
    flow_changed(e, f);
}

static struct engine *start(uint8_t settings) {
    static struct engine engine;
    struct engine *e = memset(&engine, 0, sizeof engine);
    engine_init(e, NODE, 1);
    e->now = 1000 * SECOND;
    e->sink = &SINK;
    e->tso = e->uso = settings & OFFLOADS;
    e->laws[1] = LAW;
    sent = landed = damage_length = cut = 0;
    for (unsigned tag = 0; tag < LINKS; tag++) {
        struct link_settings set = {.capacity = 1e8, .buffer = 20 * MS, .heartbeat = 20 * MS};
        set.liveness = (struct liveness){40 * MS, 160 * MS, true};
        set.rate = tag == 2 ? (settings & SLOW ? 2e4 : 1e7) : 0;
        set.delay = tag == 3 ? MS : 0;
        set.fair = settings & FAIR;
        set.ipv6 = tag >= 2;
        set.copy_dscp = tag % 2;
        struct link *l = link_set(e, tag, &set);
        l->mtu = settings & NARROW ? LEAST_MTU : 1500;
        heartbeat_set_cookie(e, l, cookie_of(tag));
    }
    for (int i = 0; i < 100 && !(e->links[0]->up && e->links[2]->up && e->links[3]->up); i++)
        pass(e, 20 * MS);
    assert(e->links[0]->up && e->links[3]->up);
    cut = settings & CUT;

    const struct next_hop hops[] = {{0, 0.7, 0}, {2, 0.3, 0}, {9, 0.1, 0}};
    routed_set(e, NODE, hops, 3);
    routed_set(e, NODE + 1, hops, 3);
    routes_add(&e->routes, &(struct prefix){{10}, 4, 8}, NODE);
    routes_add(&e->routes, &(struct prefix){{10, 0, 0, 3}, 4, 32}, NODE + 1); /* has no paths */
    routes_add(&e->routes, &(struct prefix){{0xfd}, 16, 8}, NODE);
    e->rules = calloc(e->rule_count = 2, sizeof *e->rules);
    e->rules[0] = (struct rule){1, NODE, {{10}, 4, 13}, {{10}, 4, 32}, UDP, {5, 9}, {-1}, -1};
    e->rules[1] = (struct rule){1, 0, {{0}, 0, 0}, {{0xfd}, 16, 127}, -1, {-1}, {1, 99}, 46};
    add_flow(e, 0, settings);
    add_flow(e, 1, settings ^ STICKY);
    return e;
}

static void stop(struct engine *e) {
    for (unsigned i = 0; e->flow_count; i++)
        if (e->flows[i])
            flow_close(e, e->flows[i]);
    for (unsigned tag = 0; tag < LINKS; tag++)
        link_remove(e, e->links[tag]);
    streams_destroy(e);
    coalesce_output(e);
    assert(e->pool.used == 0);
    assert(e->timer_count == 0);
    engine_destroy(e);
}

void rig_run(const uint8_t *input, size_t size, void (*take)(struct engine *, struct step)) {
    if (!size)
        return;
    struct engine *e = start(input[0]);
    for (size_t at = 1, steps = 0; at + 4 <= size && steps < 64; steps++) {
        struct step step = {input[at], input + at + 4, MIN(get16(input + at + 2), size - at - 4)};
        ns pause = input[at + 1];
        take(e, step);
        if (!(step.flags & SAME_BATCH))
            pass(e, pause * pause * pause * 2 * US); /* up to 33 s, when streams are forgotten */
        at += 4 + step.length;
    }
    pass(e, 20 * MS);
    stop(e);
}

bool checksums_hold(const uint8_t *packet, unsigned length) {
    struct ip ip;
    if (!ip_parse(packet, length, &ip) || ip.port < 0)
        return false;
    unsigned size = length - ip.transport;
    uint64_t pseudo = checksum_pseudo(packet, ip.protocol, size);
    return checksum_fold(checksum_add(packet + ip.transport, size, pseudo)) == 0xffff;
}

/* Mutation alone seldom keeps an IP header in step with its packet. */
void repair_lengths(uint8_t *packet, size_t length) {
    if (length >= (length && packet[0] >> 4 == 6 ? 40 : 20) &&
        (packet[0] >> 4 == 6 || 4u * (packet[0] & 15) <= length))
        ip_set_length(packet, length);
}
