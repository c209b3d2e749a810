/* The way in from the node's UDP port. */
#pragma once
#include "ip.h"

struct engine;
struct link;
struct origin;

/* The link is the one whose socket took the datagram, or NULL for a catch-all. */
void admit(struct engine *, struct link *, const uint8_t *datagram, size_t length, enum ecn outer,
           const struct origin *);
