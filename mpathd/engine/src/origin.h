/* Where a datagram came from. Python reads it in this layout. */
#pragma once
#include <stdint.h>

struct origin {
    uint8_t remote[16], local[16]; /* IPv4 is mapped into IPv6; all zero if unknown */
    uint8_t port[2];               /* the sender's, high byte first */
};
