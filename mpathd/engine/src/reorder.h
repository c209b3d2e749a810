/* Reassembly in order of one flow's packets at the egress. */
#pragma once
#include "wire.h"

struct engine;
struct packet;

#define RING 16384      /* the most packets that one flow may have held or missing */
#define CHECKPOINTS 512 /* one per millisecond, for longer than LONGEST_HOLD */

struct reorder {
    uint32_t next;    /* the sequence number that is due */
    uint32_t highest; /* one past the last that is held */
    unsigned held;
    uint32_t passed[MAX_PATHS]; /* nothing below this is still to come on that path */
    ns heard[MAX_PATHS];
    ns spread, lateness, lateness_at, gave_up_on;
    unsigned oldest, checkpoint_count;
    struct store { /* made when the first packet comes early */
        struct checkpoint { /* by `time`, a packet just below `sequence` had come */
            ns time;
            uint32_t sequence;
        } checkpoints[CHECKPOINTS];
        struct packet *ring[RING];
    } *store;
};

void reorder_restart(struct engine *, struct reorder *, uint32_t sequence);
void reorder_passed(struct engine *, struct reorder *, unsigned slot, uint32_t sequence);
void reorder_input(struct engine *, struct reorder *, struct packet *, uint32_t sequence);
ns reorder_release(struct engine *, struct reorder *); /* returns when to call again */
