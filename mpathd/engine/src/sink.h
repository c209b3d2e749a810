/* Where the stages' output goes: to the kernel, or in virtual time to a test. */
#pragma once
#include <sys/uio.h>

#include "base.h"

struct engine;
struct link;
struct packet;

struct sink {
    void (*send)(struct engine *, struct link *, struct packet *list);
    bool (*write_tun)(struct engine *, const struct iovec *, int count);
    /* These two go to Python. A notification says only that it should look, and cannot fail. */
    bool (*pass_control)(struct engine *, uint8_t tag, const uint8_t *message, size_t length);
    void (*notify)(struct engine *);
};
