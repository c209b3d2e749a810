/* Keeping senders to a flow's MTU. */
#pragma once
#include "base.h"

struct engine;
struct flow;
struct ip;

bool mtu_refuses(struct engine *, const struct flow *, const uint8_t *, const struct ip *, size_t);
void mtu_clamp(const struct flow *, uint8_t *packet, unsigned length);
