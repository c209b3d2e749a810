/* The engine's state, and its stages in the order that a packet meets them:
 *
 *   TUN > segment > classify > flow (queue, pace) > split > link (queue, shape) > UDP
 *   UDP > forward > link ... | reorder > coalesce > TUN
 *
 * Stages take buffers and `now`. Only io.c makes system calls, behind `struct sink`.
 */
#pragma once
#include <sys/uio.h>

#include "base.h"

#define MAX_FLOWS 4096
#define MAX_STREAMS 8192
#define PRICE_SLOTS 4
#define HALVES 16
#define ROUTED 255 /* the one tag of a path that leaves the choice to each node */
#define IDLE_AFTER SECOND

#define DROP_REASONS(X)                                                                            \
    X(malformed) X(version) X(cookie) X(stranger) X(control_flood) X(no_route) X(no_flow)          \
    X(flow_queue) X(flow_delay) X(flow_closed) X(no_link) X(link_down) X(link_queue)               \
    X(emulated_loss) X(too_big) X(send_failed) X(duplicate) X(too_late) X(tun_write)         \
    X(no_memory) X(no_next_hop) X(hop_limit) X(fragment) X(underlay_congestion)
#define COUNTERS(X)                                                                                \
    X(tun_in_packets) X(tun_in_bytes) X(tun_out_packets) X(tun_out_bytes) X(reorder_held)          \
    X(reorder_lost) X(reorder_expired) X(reorder_late)
#define FIELD(name) uint64_t name;

struct link_counts {
    uint64_t downs, tx_bytes, tx_packets, rx_bytes, rx_packets, arrived, dropped, drops, waits;
    uint64_t tx_probe_bytes, rx_probe_bytes; /* the MTU probes among tx_bytes and rx_bytes */
    uint64_t confirmed_sent, confirmed_received;
    ns confirmed_time, waited, rtt, one_way;
    double masses[PRICE_SLOTS];
};

struct link_settings {
    double rate, capacity; /* bytes per second; a rate of 0 is unshaped */
    ns delay, buffer, heartbeat;
    double loss;
    bool fair, ipv6, copy_dscp;
};

struct link {
    uint8_t tag;
    struct link_settings set;
    struct link_counts count;
    uint64_t cookie;
    unsigned overhead; /* the outer IP and UDP headers */

    unsigned mtu;      /* of outer IP packets */
    uint16_t fragment_id;
    struct packet *halves[HALVES]; /* received, and waiting for the other half */

    struct fair queue;
    struct queue delayed, outbox;
    ns next_free, last_data;
    struct timer shaper, delay_line;
    bool dirty;
    struct link *next_dirty;

    struct { /* what probes read */
        ns since;
        uint64_t arrived, dropped;
        float utilisation, loss;
    } meter;
    float prices[PRICE_SLOTS][2];
    ns lag[2], lag_since;

    bool up, hears, heard, received;
    bool peer_decapsulates; /* it moves the underlay's ECN marks into inner packets */
    ns silence, hurry_until, beat_interval;
    struct timer beat;
    struct beat { /* the peer's last heartbeat, and our last that it echoed */
        bool known;
        uint32_t time, sent, arrival, received;
    } theirs, ours;
    ns control_free[2]; /* the budgets of control messages without and with the cookie */

    int socket, error;
    uint8_t peer_version;
    bool gso, gro;
};

struct path_counts {
    uint64_t sent, sent_inner, confirmed, delivered, marked, replies;
    ns replied_at, rtt;
    uint8_t marks;
};

struct path {
    uint8_t hops, tags[MAX_HOPS]; /* no hops: the slot is empty */
    uint16_t generation;
    double rate, credit;
    float mass;
    bool has_ordered;
    uint32_t last_sequence;
    ns probed_at, answered_probe, smooth_rtt;
    struct path_counts count;
    uint8_t records[MAX_HOPS * RECORD];
    struct { /* the egress counts per slot, whichever path is in it */
        uint32_t epoch, marked;
        uint64_t delivered;
    } egress;
};

struct flow_counts {
    uint64_t offered, sent, drops, ecn_marks;
};

struct flow {
    struct flow *chain;
    uint32_t class_id, egress, law;
    uint16_t number, id; /* the id adds random high bits, to tell it from an earlier flow */
    unsigned mtu;        /* of inner packets; 0 until it has paths */
    bool sticky, activated;
    struct flow_counts count;
    struct fair queue;
    double rate;
    ns next_free, last_offer, interval, lag;
    ns longest_rtt, spare_rtt; /* of the paths in use, and of those without a share */
    struct timer pacer, prober;
    uint32_t sequence[2]; /* of unordered and of ordered packets */
    unsigned slots;       /* one past the last in use */
    uint8_t fastest;
    struct path paths[MAX_PATHS];
};

struct next_hop {
    uint8_t tag;
    double share, credit;
};

struct transit { /* in units of STAMP_UNIT */
    bool based;
    uint16_t base;
    int least, most, excess;
    int64_t sum, count;
    ns last_data;
};

struct prefix {
    uint8_t address[16];
    unsigned size, bits; /* a size of 0 matches any address */
};

struct rule {
    uint32_t class_id, egress;
    struct prefix destination, source;
    int protocol, port[2], source_port[2], dscp; /* -1 matches anything */
};

struct routes {
    struct branch {
        uint32_t child[2], egress;
        bool ends;
    } *branches; /* a binary trie; 0 and 1 are the roots for IPv4 and IPv6 */
    uint32_t used, size;
};

struct sink {
    void (*send)(struct engine *, struct link *, struct packet *list);
    bool (*write_tun)(struct engine *, const struct iovec *, int count);
    bool (*tell)(struct engine *, uint8_t tag, const uint8_t *message, size_t length);
    void (*notify)(struct engine *); /* that there is news; it cannot fail */
};

struct drops {
    DROP_REASONS(FIELD)
};
struct counters {
    COUNTERS(FIELD)
};

struct engine {
    ns now, next_error;
    uint32_t node, hash_seed;
    uint64_t random;
    const struct sink *sink;
    bool tso, uso, news_sent;
    struct drops drops;
    struct counters counters;
    struct pool pool;

    struct routes routes;
    struct rule *rules;
    size_t rule_count;
    uint32_t laws[PRICE_SLOTS];

    struct link *links[256], *dirty;
    struct flow *flows[MAX_FLOWS], *flow_table[1024];
    struct stream *streams[1024];
    struct destination *destinations[1024];
    unsigned flow_count, stream_count, next_flow;
    struct queue delivered;

    unsigned timer_count;
    struct timer *timers[1 + 3 * 256 + 2 * MAX_FLOWS + MAX_STREAMS];
};

/* What the header says: a routed path has no tags. */
static inline unsigned wire_hops(const struct path *p) { return p->tags[0] == ROUTED ? 0 : p->hops; }

#define DROP(e, p, reason) ((e)->drops.reason++, packet_free(e, p))

/* engine.c */
void engine_init(struct engine *, uint32_t node, uint64_t seed);
void engine_destroy(struct engine *);
void engine_run(struct engine *); /* ends a batch: timers, then all output */
ns engine_deadline(const struct engine *);
void engine_news(struct engine *);
uint64_t engine_random(struct engine *);

/* segment.c */
void segment_input(struct engine *, const uint8_t *frame, size_t length);

/* classify.c */
bool routes_add(struct routes *, const struct prefix *, uint32_t egress);
struct flow *classify(struct engine *, const struct ip *);

/* flow.c */
struct flow *flow_open(struct engine *, uint32_t class_id, uint32_t egress);
void flow_close(struct engine *, struct flow *);
void flow_set_path(struct engine *, struct flow *, unsigned slot, const uint8_t *, unsigned hops);
void flow_changed(struct engine *, struct flow *);
void flow_enqueue(struct engine *, struct flow *, uint32_t connection, struct packet *);
bool flow_active(const struct engine *, const struct flow *);

/* split.c */
bool path_open(const struct engine *, const struct flow *, const struct path *);
double split_rate(const struct engine *, const struct flow *);
void split_send(struct engine *, struct flow *, struct bucket *, struct packet *);
void split_header(const struct engine *, const struct flow *, unsigned slot, enum type, uint8_t *);

/* routed.c */
bool routed_set(struct engine *, uint32_t destination, const struct next_hop *, unsigned count);
void routed_destroy(struct engine *);
bool routed_reaches(const struct engine *, uint32_t destination);
void routed_send(struct engine *, struct packet *);

/* transit.c */
void transit_data(struct transit *, const uint8_t *header, ns now);
ns transit_probe(struct transit *, uint8_t *probe, ns now);

/* link.c */
struct link *link_set(struct engine *, uint8_t tag, const struct link_settings *);
void link_remove(struct engine *, struct link *);
void link_enqueue(struct engine *, uint8_t tag, struct packet *);
void link_express(struct engine *, struct link *, struct packet *);
void link_flush(struct engine *, struct link *);
void links_send(struct engine *);
ns link_queue_delay(const struct engine *, const struct link *);

/* mtu.c */
bool mtu_refuses(struct engine *, const struct flow *, const uint8_t *, const struct ip *, size_t);
void mtu_clamp(const struct flow *, uint8_t *packet, unsigned length);

/* ecn.c */
uint8_t ecn_encapsulate(const struct link *, uint8_t *datagram);
bool ecn_decapsulate(uint8_t *datagram, enum ecn outer);

/* fragment.c */
struct packet *fragment_cut(struct engine *, const struct link *, struct packet *, bool second);
size_t fragment_join(struct engine *, struct link *, const uint8_t *fragment, size_t length,
                     uint8_t whole[MAX_DATAGRAM], enum ecn *);

/* heartbeat.c */
void heartbeat_set_cookie(struct engine *, struct link *, uint64_t cookie);
void heartbeat_receive(struct engine *, struct link *, const uint8_t *);

/* probe.c */
void probe_schedule(struct engine *, struct flow *);
void probe_fire(struct engine *, struct timer *);
void probe_stamp(struct engine *, struct link *, uint8_t *probe, ns waited, bool congested);
void probe_answer(struct engine *, struct packet *);
void probe_returned(struct engine *, const uint8_t *reply);
void link_measure(const struct engine *, struct link *);
ns link_lag(const struct engine *, const struct link *);

/* forward.c */
void forward_input(struct engine *, struct link *, const uint8_t *datagram, size_t length,
                   enum ecn outer);
void forward_control(struct engine *, const uint8_t *tagged, size_t length);

/* stream.c */
void stream_input(struct engine *, struct packet *);
void stream_probed(struct engine *, uint8_t *probe);
void streams_destroy(struct engine *);

/* coalesce.c */
void coalesce_output(struct engine *);
