/* Forwarding by destination, over weighted next hops. */
#pragma once
#include "base.h"

struct engine;
struct packet;

struct next_hop {
    uint8_t tag;
    double share, credit;
};

bool routed_set(struct engine *, uint32_t destination, const struct next_hop *, unsigned count);
void routed_destroy(struct engine *);
bool routed_reaches(const struct engine *, uint32_t destination);
void routed_send(struct engine *, struct packet *);
