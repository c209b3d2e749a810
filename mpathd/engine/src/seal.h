/* Encryption: the last stage before a link's socket, and the first after it. */
#pragma once
#include "wire.h"

struct engine;
struct link;
struct origin;

void seal_outbox(struct engine *, struct link *);
/* Returns the link, or NULL if there is nothing to pass on. `whole` is SEAL_OVERHEAD shorter. */
struct link *seal_open(struct engine *, const uint8_t *datagram, size_t length,
                       const struct origin *, uint8_t whole[MAX_DATAGRAM]);
