/* A link's fragmentation and reassembly. */
#pragma once
#include "ip.h"
#include "wire.h"

struct engine;
struct link;
struct packet;

#define REASSEMBLY_SLOTS 16

struct fragments {
    uint16_t id;                              /* of the last datagram that was cut */
    struct packet *waiting[REASSEMBLY_SLOTS]; /* received, and waiting for the other half */
};

struct packet *fragment_cut(struct engine *, const struct link *, struct packet *, bool second);
size_t fragment_join(struct engine *, struct link *, const uint8_t *fragment, size_t length,
                     uint8_t whole[MAX_DATAGRAM], enum ecn *);
void fragments_destroy(struct engine *, struct fragments *);
