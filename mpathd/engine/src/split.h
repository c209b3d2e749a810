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
bool split_gated(const struct engine *, const struct flow *); /* the path whose turn it is */
void split_pass(const struct engine *, struct flow *, unsigned bytes); /* which it then loses */
bool split_is_sparse(const struct engine *, const struct bucket *);
void split_send(struct engine *, struct flow *, struct bucket *, struct packet *);
void split_header(const struct engine *, const struct flow *, unsigned slot, enum type, uint8_t *);
