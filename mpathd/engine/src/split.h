/* The choice among a flow's paths. */
#pragma once
#include "wire.h"

struct bucket;
struct engine;
struct flow;
struct packet;
struct path;

bool path_open(const struct engine *, const struct flow *, const struct path *);
double split_rate(const struct engine *, const struct flow *);
void split_send(struct engine *, struct flow *, struct bucket *, struct packet *);
void split_header(const struct engine *, const struct flow *, unsigned slot, enum type, uint8_t *);
