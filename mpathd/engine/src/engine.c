/* The engine's life, and the end of a batch. */
#include "engine.h"

#include "coalesce.h"
#include "flow.h"
#include "link.h"
#include "routed.h"
#include "stream.h"
#include "timer.h"
#include "wire.h"

void engine_init(struct engine *e, uint32_t node, uint64_t seed) {
    e->node = node;
    e->random = seed;
    e->hash_seed = (uint32_t)random_next(&e->random);
}

void engine_destroy(struct engine *e) {
    for (unsigned i = 0; i < MAX_FLOWS; i++)
        if (e->flows[i])
            flow_close(e, e->flows[i]);
    for (unsigned i = 0; i < MAX_LINKS; i++)
        if (e->links[i])
            link_remove(e, e->links[i]);
    streams_destroy(e);
    routed_destroy(e);
    free(e->routes.branches);
    free(e->rules);
    pool_destroy(&e->pool);
}

void engine_run(struct engine *e) {
    timers_run(e);
    links_send(e);
    coalesce_output(e);
}

ns engine_deadline(const struct engine *e) { return e->dirty ? e->now : timers_next(e); }
