/* Fair queues: a flow's for its connections, and a link's for the paths that cross it. */
#pragma once
#include "packet.h"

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
    unsigned size, listed;
    int32_t quantum;
    struct round fresh, old;
    uint64_t bytes;
    struct {
        unsigned drops, place, above; /* how many more, from where in the table, and what length */
    } drop_batch;
};

bool fair_init(struct fair *, unsigned size);
struct bucket *fair_find(struct fair *, uint32_t key);
bool fair_crowded(const struct fair *, uint32_t key); /* many take turns, and it is not one */
bool fair_push(struct fair *, struct bucket *, struct packet *); /* true if the queue is new */
struct bucket *fair_next(struct fair *); /* whose turn it is; NULL if all are empty */
bool fair_defer(struct fair *);         /* makes that one an old queue; false if it is one */
struct packet *fair_pop(struct fair *, struct bucket **from);
struct bucket *fair_longest(struct fair *);
struct packet *fair_take(struct fair *, struct bucket *, struct packet *after);
