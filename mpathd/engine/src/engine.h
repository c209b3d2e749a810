/* The engine's state. A packet meets the stages in this order:
 *
 *   TUN > segment > classify > flow (queue, pace) > split > shaper > transmit > seal > UDP
 *   UDP > admit (seal) > forward > shaper ... | stream > reorder > coalesce > TUN
 *
 * Each file calls only those after it in this list, which `make lint` checks:
 *
 *   Python:   binding/module binding/thread binding/virtual binding/set binding/get binding/crypto
 *   Drivers:  io engine
 *   Input:    admit forward control segment classify
 *   Ingress:  flow probe split mtu routed
 *   Egress:   stream transit reorder coalesce
 *   Link:     link heartbeat thin shaper gate meter price transmit fragment ecn seal keys aead udp
 *   Tools:    acks fair routes ip checksum packet timer
 *
 * A stage wakes an earlier one by a timer, or by marking a link dirty. Stages take buffers and
 * `now`. Only io.c and udp.c make system calls, behind `struct sink`.
 */
#pragma once
#include "counters.h"
#include "packet.h"
#include "routes.h"

#define MAX_FLOWS 4096
#define MAX_STREAMS 8192
#define STRANGER_BUCKETS 64
#define HASH_CHAINS 1024 /* in each table of flows, streams and destinations */

struct destination;
struct flow;
struct link;
struct rule;
struct sink;
struct stream;
struct timer;

struct engine {
    ns now, next_error;
    uint32_t node, hash_seed;
    uint64_t random;
    const struct sink *sink;
    bool tso, uso, notified;
    struct drops drops;
    struct counters counters;
    struct pool pool;

    struct routes routes;
    struct rule *rules;
    size_t rule_count;
    uint32_t laws[PRICE_SLOTS];

    struct link *links[TAG_VALUES], *dirty;
    struct flow *flows[MAX_FLOWS], *flow_table[HASH_CHAINS];
    struct stream *streams[HASH_CHAINS];
    struct destination *destinations[HASH_CHAINS];
    unsigned flow_count, stream_count, next_flow, encrypted_links;
    ns strangers[STRANGER_BUCKETS]; /* budgets for handshakes, by a hash of the address */
    struct queue delivered;

    unsigned timer_count;
    struct timer *timers[1 + 4 * TAG_VALUES + 2 * MAX_FLOWS + MAX_STREAMS];
};

#define DROP(e, p, reason) ((e)->drops.reason++, packet_free(e, p))

void engine_init(struct engine *, uint32_t node, uint64_t seed);
void engine_destroy(struct engine *);
void engine_run(struct engine *); /* ends a batch: timers, then all output */
ns engine_deadline(const struct engine *);
