/* Where the stages' output goes: to the kernel, or in virtual time to a test. */
#pragma once
#include <sys/uio.h>

#include "engine.h"

struct sink {
    void (*send)(struct engine *, struct link *, struct packet *list);
    bool (*write_tun)(struct engine *, const struct iovec *, int count);
    /* These two go to Python. A notification says only that it should look, and cannot fail. */
    bool (*pass_control)(struct engine *, uint8_t tag, const uint8_t *message, size_t length);
    void (*notify)(struct engine *);
};

/* Wakes Python, once until it has looked. */
static inline void sink_notify(struct engine *e) {
    if (e->notified || !e->sink)
        return;
    e->notified = true;
    e->sink->notify(e);
}
