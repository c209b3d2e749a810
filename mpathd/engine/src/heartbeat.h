/* A link's liveness. */
#pragma once
#include "timer.h"

struct engine;
struct link;

#define ECHO_LOG 64
#define OVERDUE_BEATS 4

struct liveness {
    ns interval; /* between the heartbeats of an idle link */
    ns dead;     /* the silence that takes the link down */
    bool stalls; /* a shorter one is reported as a stall */
    bool backup; /* this end's file says so */
    bool dormant; /* this end has no use for the link at present */
};

struct echo_record { /* the link's counts after an echo */
    uint64_t sent, received;
    ns time, one_way, rtt;
};

struct heartbeat {
    bool hears, heard; /* we hear the peer; the peer says that it hears us */
    bool received;     /* anything, since our last heartbeat */
    bool peer_hurries; /* so its next heartbeat is due soon */
    bool stalled;
    bool peer_backup, peer_dormant;
    bool suppressed;           /* both ends are dormant, so heartbeats are rare */
    unsigned suppressed_beats; /* heartbeats sent since then */
    unsigned missed;  /* rare ones in a row, in whose time nothing came */
    ns grace_until;   /* until then, the peer may not know that this has ended */
    ns silence, hurry_until, interval;
    ns longest_silence, longest_at; /* of those that the link came back from */
    struct timer timer;
    struct echo { /* the peer's last heartbeat, and our last that it echoed */
        bool known;
        uint32_t time, sent, arrival, received;
    } theirs, ours;
    unsigned logged; /* since Python last took the log; the oldest are overwritten */
    struct echo_record log[ECHO_LOG];
};

void heartbeat_set_cookie(struct engine *, struct link *, uint64_t cookie);
void heartbeat_settle(struct engine *, struct link *); /* after a change of settings */
void heartbeat_receive(struct engine *, struct link *, const uint8_t *);
