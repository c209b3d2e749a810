/* The way in from a link, for datagrams that are clear or have been opened. */
#pragma once
#include "ip.h"

struct engine;
struct link;

void forward_input(struct engine *, struct link *, const uint8_t *datagram, size_t length,
                   enum ecn outer);
