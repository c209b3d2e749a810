/* A flow at its egress. */
#pragma once
#include "base.h"

struct engine;
struct packet;

void stream_input(struct engine *, struct packet *);
void stream_probed(struct engine *, uint8_t *probe);
void streams_destroy(struct engine *);
