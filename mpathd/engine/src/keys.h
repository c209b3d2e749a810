/* The keys of an encrypted link. Python's handshakes make them. */
#pragma once
#include "aead.h"
#include "origin.h"
#include "replay.h"
#include "timer.h"

struct engine;

/* A link that has stalled delivers both ends' handshakes in a burst, and each end then sends with
 * the last of its own that was answered. So the two roles have separate slots, each with room for a
 * round of raced initiations beside the keys in use.
 */
#define ROLE_SLOTS 8
#define KEY_SLOTS (2 * ROLE_SLOTS)

struct keypair {
    uint32_t own_index, peer_index; /* what each end finds it by */
    uint64_t number;                /* higher if it was installed later */
    ns made;
    struct cipher *seal, *open;
    uint64_t counter; /* of the next datagram sent */
    struct replay replay;
};

struct keys {
    struct keypair *slots[KEY_SLOTS];
    struct keypair *sending; /* the newest that the peer is known to have */
    struct keypair *heard;   /* the newest that the peer has used */
    uint64_t installed;
    struct timer expiry;
    struct origin origin; /* of the latest fresh datagram */
    uint64_t moves;       /* how often that has changed */
};

/* NULL if there is no memory or no libcrypto. */
struct keypair *keys_add(struct engine *, struct keys *, uint32_t own_index, uint32_t peer_index,
                         const uint8_t seal[KEY_SIZE], const uint8_t open[KEY_SIZE],
                         bool initiator);
struct keypair *keys_find(const struct keys *, uint32_t own_index);
void keys_confirm(struct engine *, struct keys *, struct keypair *); /* the peer has it too */
void keys_age(struct engine *, struct keys *, ns);                   /* time that `now` missed */
void keys_destroy(struct engine *, struct keys *);
