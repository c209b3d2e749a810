/* ECN and DSCP between inner and outer packets. */
#pragma once
#include "ip.h"

struct link;

uint8_t ecn_encapsulate(const struct link *, uint8_t *datagram);
bool ecn_decapsulate(uint8_t *datagram, enum ecn outer);
