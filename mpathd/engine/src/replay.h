/* Which counters of a key have been seen: a ring of bits, as in RFC 6479. */
#pragma once
#include "base.h"

#define REPLAY_WORDS 128
#define REPLAY_WINDOW (64 * (REPLAY_WORDS - 1))

struct replay {
    uint64_t next; /* one more than the highest counter seen */
    uint64_t seen[REPLAY_WORDS];
};

static inline bool replay_is_new(const struct replay *r, uint64_t counter) {
    return counter >= r->next || (r->next - counter <= REPLAY_WINDOW &&
                                  !(r->seen[counter / 64 % REPLAY_WORDS] >> counter % 64 & 1));
}

/* Only for a counter that is new, and whose datagram has proved authentic. */
static inline void replay_record(struct replay *r, uint64_t counter) {
    if (counter >= r->next) {
        uint64_t unused = (r->next + 63) / 64;
        for (uint64_t word = unused; word <= counter / 64 && word < unused + REPLAY_WORDS; word++)
            r->seen[word % REPLAY_WORDS] = 0;
        r->next = counter + 1;
    }
    r->seen[counter / 64 % REPLAY_WORDS] |= UINT64_C(1) << counter % 64;
}
