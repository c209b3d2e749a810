/* Deficit round robin that serves new queues first (RFC 8290), for flows and for links.
 * Stages: find the key's bucket, push, pop, and drop from the longest.
 */
#include "fair.h"

#include "packet.h"
#include "wire.h"

/* A key may use any bucket of its set, so two keys share one only when the whole set is busy. */
#define WAYS 8

bool fair_init(struct fair *f, unsigned size) {
    *f = (struct fair){.size = size, .quantum = FULL_PACKET};
    f->buckets = calloc(size, sizeof *f->buckets);
    return f->buckets;
}

struct bucket *fair_find(struct fair *f, uint32_t key) {
    struct bucket *set = f->buckets + (key & (f->size - WAYS)), *spare = NULL;
    for (struct bucket *b = set; b < set + WAYS; b++) {
        if (b->key == key)
            return b;
        if (!b->listed && (!spare || b->used < spare->used))
            spare = b;
    }
    if (!spare)
        return set + key % WAYS;
    *spare = (struct bucket){.key = key};
    return spare;
}

static void join(struct round *round, struct bucket *b) {
    b->next = NULL;
    *(round->head ? &round->tail->next : &round->head) = b;
    round->tail = b;
}

bool fair_push(struct fair *f, struct bucket *b, struct packet *p) {
    queue_push(&b->packets, p);
    b->bytes += p->cost;
    f->bytes += p->cost;
    b->used = p->time;
    if (b->listed)
        return false;
    b->listed = true;
    b->deficit = f->quantum;
    join(&f->fresh, b);
    return true;
}

/* Remove the packet behind `after`, or with NULL the first. */
struct packet *fair_take(struct fair *f, struct bucket *b, struct packet *after) {
    struct packet **place = after ? &after->next : &b->packets.head, *p = *place;
    *place = p->next;
    if (b->packets.tail == p)
        b->packets.tail = after;
    b->bytes -= p->cost;
    f->bytes -= p->cost;
    return p;
}

struct bucket *fair_next(struct fair *f) {
    for (;;) {
        struct round *round = f->fresh.head ? &f->fresh : &f->old;
        struct bucket *b = round->head;
        if (!b || (b->deficit > 0 && b->packets.head))
            return b;
        round->head = b->next;
        if (b->deficit <= 0) {
            b->deficit += f->quantum;
            join(&f->old, b);
        } else if (round == &f->fresh && f->old.head) {
            join(&f->old, b); /* or a queue that keeps emptying could starve the rest */
        } else {
            b->listed = false;
        }
    }
}

bool fair_defer(struct fair *f) {
    struct bucket *b = f->fresh.head;
    if (b) {
        f->fresh.head = b->next;
        join(&f->old, b);
    }
    return b;
}

struct packet *fair_pop(struct fair *f, struct bucket **from) {
    struct bucket *b = *from = fair_next(f);
    if (!b)
        return NULL;
    b->deficit -= b->packets.head->cost;
    return fair_take(f, b, NULL);
}

struct bucket *fair_longest(struct fair *f) {
    struct bucket *longest = NULL, *heads[] = {f->old.head, f->fresh.head};
    for (int i = 0; i < 2; i++)
        for (struct bucket *b = heads[i]; b; b = b->next)
            if (!longest || b->bytes > longest->bytes)
                longest = b;
    return longest;
}
