/* Moves packets between descriptors and ways, on the monotonic clock. */
#pragma once
#include "way.h"

struct route {
    struct way *way;
    int from, to; /* neither blocks, and each read or write is one packet */
};

/* Runs until `control` can be read. Returns 0 or an errno. */
int pump(const struct route *, size_t count, int control);
