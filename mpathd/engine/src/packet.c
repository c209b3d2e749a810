/* Packet buffers. The last freed is the next used, since it is still in the cache. */
#include "packet.h"

#include "engine.h"

#if defined(__has_feature)
#if __has_feature(address_sanitizer)
#define __SANITIZE_ADDRESS__ 1
#endif
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(at, size) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(at, size) ((void)0)
#endif

#define SLAB_PACKETS 128
/* Heartbeats and control messages must get a buffer even when data has taken all it may. */
#define CONTROL_PACKETS 4096

struct slab {
    struct slab *next;
    struct packet packets[SLAB_PACKETS];
};

static bool grow(struct pool *pool) {
    struct slab *slab = aligned_alloc(_Alignof(struct slab), sizeof *slab);
    if (!slab)
        return false;
    slab->next = pool->slabs;
    pool->slabs = slab;
    for (int i = SLAB_PACKETS - 1; i >= 0; i--) {
        slab->packets[i].next = pool->free;
        pool->free = &slab->packets[i];
        ASAN_POISON_MEMORY_REGION(pool->free->bytes, sizeof pool->free->bytes);
    }
    return true;
}

/* Data asks for headroom; the engine's own datagrams start at 0 and may use CONTROL_PACKETS. */
struct packet *packet_new(struct engine *e, unsigned start, unsigned length) {
    struct pool *pool = &e->pool;
    if (pool->used >= MAX_PACKETS - (start ? CONTROL_PACKETS : 0) || (!pool->free && !grow(pool))) {
        e->drops.no_memory++;
        return NULL;
    }
    struct packet *p = pool->free;
    pool->free = p->next;
    pool->used++;
    p->start = start;
    p->length = length;
    p->time = e->now;
    ASAN_UNPOISON_MEMORY_REGION(p->bytes, start + length);
    return p;
}

void packet_free(struct engine *e, struct packet *p) {
    ASAN_POISON_MEMORY_REGION(p->bytes, sizeof p->bytes);
    p->next = e->pool.free;
    e->pool.free = p;
    e->pool.used--;
}

void pool_destroy(struct pool *pool) {
    while (pool->slabs) {
        struct slab *slab = pool->slabs;
        pool->slabs = slab->next;
        free(slab);
    }
}
