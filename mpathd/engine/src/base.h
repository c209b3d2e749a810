/* What every stage uses: time, packet buffers, queues, timers and the reading of IP headers. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h>

#include "wire.h"

typedef int64_t ns;
#define US INT64_C(1000)
#define MS INT64_C(1000000)
#define SECOND INT64_C(1000000000)
#define NEVER INT64_MAX
#define LONG_AGO (-3600 * SECOND)

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define OWNER(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

struct engine;

/* Timers that fall on one grid share a wake-up, and their packets share a system call. */
static inline ns on_grid(ns time, ns grid) { return (time + grid - 1) / grid * grid; }

static inline uint32_t mix(uint64_t a, uint64_t b) {
    uint64_t x = (a ^ (a >> 32) ^ b) * 0x9e3779b97f4a7c15u;
    return (uint32_t)(((x ^ (x >> 29)) * 0xbf58476d1ce4e5b9u) >> 32);
}

/* packet.c */
#define HEADROOM 64
#define MAX_PACKETS 131072

struct packet {
    struct packet *next;
    ns time;       /* when it joined its queue; in a delay line, when it leaves */
    uint16_t start, length;
    uint16_t cost; /* what it counts for in a queue: its outer bytes */
    uint8_t mask;  /* while held for order, the header's path mask */
    uint8_t traffic_class; /* of the outer IP header: DSCP and ECN */
    _Alignas(64) uint8_t bytes[HEADROOM + MAX_DATAGRAM];
};

struct pool {
    struct packet *free;
    struct slab *slabs;
    unsigned made, used;
};

struct queue {
    struct packet *head, *tail;
};

struct packet *packet_new(struct engine *, unsigned start, unsigned length);
void packet_free(struct engine *, struct packet *);
void pool_destroy(struct pool *);

static inline uint8_t *data(struct packet *p) { return p->bytes + p->start; }

static inline void queue_push(struct queue *q, struct packet *p) {
    p->next = NULL;
    *(q->head ? &q->tail->next : &q->head) = p;
    q->tail = p;
}

static inline struct packet *queue_pop(struct queue *q) {
    struct packet *p = q->head;
    if (p)
        q->head = p->next;
    return p;
}

/* timer.c */
struct timer {
    ns at;
    unsigned index; /* in the heap, from 1; 0 when not set */
    void (*fire)(struct engine *, struct timer *);
};

void timer_set(struct engine *, struct timer *, ns at);
void timer_by(struct engine *, struct timer *, ns at); /* only if that is sooner */
void timer_cancel(struct engine *, struct timer *);
void timers_run(struct engine *);
ns timers_next(const struct engine *);

/* fair.c */
struct bucket {
    struct queue packets;
    struct bucket *next;
    uint32_t key, bytes;
    int32_t deficit;
    bool listed;
    ns used;
    struct connection { /* the ingress's state; cleared when another key takes the bucket */
        ns last_sent, last_ordered, above_until, next_signal;
        float volume;
        uint32_t signals, signals_at_entry;
        uint8_t pin; /* a path's slot, plus 1 */
        bool signalling, ordered;
    } connection;
};

struct round {
    struct bucket *head, *tail;
};

struct fair {
    struct bucket *buckets;
    unsigned size;
    int32_t quantum;
    struct round fresh, old;
    uint64_t bytes;
};

bool fair_init(struct fair *, unsigned size);
bool fair_push(struct fair *, uint32_t key, struct packet *); /* true if the queue is new */
struct packet *fair_pop(struct fair *, struct bucket **from);
struct bucket *fair_longest(struct fair *);
struct packet *fair_take(struct fair *, struct bucket *, struct packet *after);

/* ip.c */
enum { TCP = 6, UDP = 17 };
enum ecn { NOT_ECT = 0, ECT_1 = 1, ECT_0 = 2, CE = 3, ECN_BITS = 3 };

struct ip {
    const uint8_t *source, *destination;
    unsigned address_size; /* 4 or 16 */
    unsigned transport;    /* the offset of the transport header */
    int source_port, port; /* -1 if it has none, or is a fragment */
    uint8_t protocol, dscp;
    bool fragment;
};

bool ip_whole(const uint8_t *packet, size_t length);
bool ip_parse(const uint8_t *packet, size_t length, struct ip *);
uint32_t ip_hash(const struct ip *, uint32_t seed);
void ip_set_length(uint8_t *packet, unsigned length);
uint8_t ip_traffic_class(const uint8_t *packet);
void ip_set_ecn(uint8_t *packet, enum ecn);
bool ip_mark_congestion(uint8_t *packet);

/* checksum.c. Sums are in the machine's byte order, so a folded one is stored as it is. */
uint64_t checksum_add(const uint8_t *bytes, size_t length, uint64_t sum);
uint16_t checksum_fold(uint64_t sum);
uint64_t checksum_pseudo(const uint8_t *packet, uint8_t protocol, unsigned length);

/* The TUN's virtio header, spelt out because older kernel headers lack GSO_UDP. */
struct vnet {
    uint8_t flags, gso_type;
    uint16_t header_length, gso_size, checksum_start, checksum_offset;
};
enum { NEEDS_CHECKSUM = 1 };
enum { GSO_NONE = 0, GSO_TCP4 = 1, GSO_TCP6 = 4, GSO_UDP = 5, GSO_ECN = 0x80 };
enum { TCP_FIN = 0x01, TCP_PSH = 0x08, TCP_ACK = 0x10, TCP_CWR = 0x80 };
