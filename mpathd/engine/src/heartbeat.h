/* A link's liveness. */
#pragma once
#include "timer.h"

struct engine;
struct link;

struct heartbeat {
    bool hears, heard;      /* we hear the peer; the peer says that it hears us */
    bool received;          /* anything, since our last heartbeat */
    bool peer_decapsulates; /* it moves the underlay's ECN marks into inner packets */
    ns silence, hurry_until, interval;
    struct timer timer;
    struct echo { /* the peer's last heartbeat, and our last that it echoed */
        bool known;
        uint32_t time, sent, arrival, received;
    } theirs, ours;
};

void heartbeat_set_cookie(struct engine *, struct link *, uint64_t cookie);
void heartbeat_receive(struct engine *, struct link *, const uint8_t *);
