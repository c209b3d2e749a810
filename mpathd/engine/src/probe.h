/* Probes, which gather each path's prices, delay and loss. */
#pragma once
#include "base.h"

struct engine;
struct flow;
struct packet;
struct timer;

void probe_schedule(struct engine *, struct flow *);
void probe_fire(struct engine *, struct timer *);
void probe_answer(struct engine *, struct packet *);
void probe_returned(struct engine *, const uint8_t *reply);
