/* Longest-prefix match in a binary trie. */
#include "routes.h"

static unsigned bit(const uint8_t *address, unsigned i) {
    return address[i / 8] >> (7 - i % 8) & 1;
}

static bool make_room(struct routes *r, uint32_t more) {
    if (r->used + more <= r->size)
        return true;
    uint32_t size = 2 * (r->used + more);
    struct branch *branches = realloc(r->branches, size * sizeof *branches);
    if (!branches)
        return false;
    memset(branches + r->size, 0, (size - r->size) * sizeof *branches);
    r->branches = branches;
    r->size = size;
    return true;
}

bool routes_add(struct routes *r, const struct prefix *prefix, uint32_t egress) {
    if (!make_room(r, prefix->bits + 2))
        return false;
    r->used = MAX(r->used, 2);
    struct branch *b = &r->branches[prefix->size == 16];
    for (unsigned i = 0; i < prefix->bits; i++) {
        uint32_t *child = &b->child[bit(prefix->address, i)];
        if (!*child)
            *child = r->used++;
        b = &r->branches[*child];
    }
    b->ends = true;
    b->egress = egress;
    return true;
}

uint32_t routes_lookup(const struct routes *r, const uint8_t *address, unsigned size) {
    if (!r->used)
        return 0;
    uint32_t egress = 0, index = size == 16;
    for (unsigned i = 0;; i++) {
        const struct branch *b = &r->branches[index];
        if (b->ends)
            egress = b->egress;
        if (i == 8 * size || !(index = b->child[bit(address, i)]))
            return egress;
    }
}
