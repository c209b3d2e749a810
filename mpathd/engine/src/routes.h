/* Prefixes, and the egress that each leads to. */
#pragma once
#include "base.h"

struct prefix {
    uint8_t address[16];
    unsigned size, bits; /* a size of 0 matches any address */
};

struct routes {
    struct branch {
        uint32_t child[2], egress;
        bool ends;
    } *branches; /* a binary trie; 0 and 1 are the roots for IPv4 and IPv6 */
    uint32_t used, size;
};

bool routes_add(struct routes *, const struct prefix *, uint32_t egress);
/* The egress of the longest prefix that matches, or 0. */
uint32_t routes_lookup(const struct routes *, const uint8_t *address, unsigned size);
