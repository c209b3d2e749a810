/* Packet buffers, their pool, and queues of them. */
#pragma once
#include "wire.h"

struct engine;

#define HEADROOM 64
#define MAX_PACKETS 131072

struct packet {
    struct packet *next;
    ns time;       /* when it joined its queue; in a delay line, when it leaves */
    uint16_t start, length;
    uint16_t cost; /* what it counts for in a queue: its outer bytes */
    uint8_t mask;  /* while held for order, the header's path mask */
    uint8_t traffic_class; /* of the outer IP header: DSCP and ECN */
    bool no_gso;           /* it may not share a GSO frame */
    _Alignas(64) uint8_t bytes[HEADROOM + MAX_DATAGRAM];
};

struct pool {
    struct packet *free;
    struct slab *slabs;
    unsigned used;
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
