/* Deficit round robin that serves new queues first (RFC 8290), for flows and for links.
 * Stages: find the key's bucket, push, pop, and drop from the longest.
 */
#include "fair.h"

#include "packet.h"
#include "wire.h"

/* A key may use any bucket of its set. When a whole set is busy the table doubles, so two keys
 * share a bucket only among many thousands.
 */
#define WAYS 8
#define MOST_BUCKETS 8192
#define CROWD 128
#define SMALL_TURN 400 /* bytes */
#define SEARCH_PER_DROP 64 /* buckets, in the long run */

bool fair_init(struct fair *f, unsigned size) {
    *f = (struct fair){.size = size, .quantum = FULL_PACKET};
    f->buckets = calloc(size, sizeof *f->buckets);
    return f->buckets;
}

/* A bucket's place in a table of twice the size, where one more bit of its key counts. */
static struct bucket *moved(const struct fair *f, struct bucket *table, const struct bucket *b) {
    return b ? table + (b - f->buckets) + (b->key & f->size) : NULL;
}

static bool grow(struct fair *f) {
    struct bucket *table = f->size < MOST_BUCKETS ? calloc(2 * f->size, sizeof *table) : NULL;
    if (!table)
        return false;
    for (struct bucket *b = f->buckets; b < f->buckets + f->size; b++) {
        struct bucket *place = moved(f, table, b);
        *place = *b;
        place->next = b->listed ? moved(f, table, b->next) : NULL;
    }
    f->fresh = (struct round){moved(f, table, f->fresh.head), moved(f, table, f->fresh.tail)};
    f->old = (struct round){moved(f, table, f->old.head), moved(f, table, f->old.tail)};
    free(f->buckets);
    f->buckets = table;
    f->size *= 2;
    return true;
}

struct bucket *fair_find(struct fair *f, uint32_t key) {
    struct bucket *set = f->buckets + (key & (f->size - WAYS)), *unused = NULL;
    for (struct bucket *b = set; b < set + WAYS; b++) {
        if (b->key == key)
            return b;
        if (!b->listed && (!unused || b->used < unused->used))
            unused = b;
    }
    if (!unused)
        return grow(f) ? fair_find(f, key) : set + key % WAYS;
    *unused = (struct bucket){.key = key};
    return unused;
}

bool fair_crowded(const struct fair *f, uint32_t key) {
    const struct bucket *set = f->buckets + (key & (f->size - WAYS));
    for (const struct bucket *b = set; f->listed >= CROWD && b < set + WAYS; b++)
        if (b->key == key && b->listed)
            return false;
    return f->listed >= CROWD;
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
    f->listed++;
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

/* A crowd's round takes so long that the next ping would come before its end, and wait for it. */
static bool stays_sparse(const struct fair *f, const struct bucket *b) {
    return f->listed >= CROWD && f->quantum - b->deficit < SMALL_TURN;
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
        } else if (round == &f->fresh && f->old.head && !stays_sparse(f, b)) {
            join(&f->old, b); /* or a queue that keeps emptying could starve the rest */
        } else {
            b->listed = false;
            f->listed--;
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

/* Among many queues one search serves several drops, which fall on those nearly as long. */
struct bucket *fair_longest(struct fair *f) {
    if (f->drop_batch.drops) {
        f->drop_batch.drops--;
        for (; f->drop_batch.place < f->size; f->drop_batch.place++)
            if (f->buckets[f->drop_batch.place].bytes > f->drop_batch.above)
                return f->buckets + f->drop_batch.place;
    }
    struct bucket *longest = NULL, *heads[] = {f->old.head, f->fresh.head};
    for (int i = 0; i < 2; i++)
        for (struct bucket *b = heads[i]; b; b = b->next)
            if (!longest || b->bytes > longest->bytes)
                longest = b;
    if (longest) {
        f->drop_batch.drops = f->listed / SEARCH_PER_DROP;
        f->drop_batch.place = f->drop_batch.place < f->size ? f->drop_batch.place : 0;
        f->drop_batch.above = longest->bytes / 4 * 3;
    }
    return longest;
}
