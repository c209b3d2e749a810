/* An engine whose links are wired to each other (0 to 1, 2 to 3), so that its own heartbeats,
 * probes, replies and halves come back to it. An input is a byte of settings and then steps.
 */
#pragma once
#include <assert.h>

#include "engine.h"

#define LINKS 4
#define NODE 1

/* On the wire: flags, pause, a 16-bit length, bytes. frames.py writes these. */
struct step {
    uint8_t flags;
    const uint8_t *bytes;
    size_t length;
};
enum { SAME_BATCH = 0x80 }; /* the other flags are each target's own */

uint64_t cookie_of(unsigned tag);
void rig_receive(struct engine *, unsigned tag, const uint8_t *datagram, size_t length);
void rig_damage_next(const uint8_t *mask, size_t length); /* the next probe or reply on a wire */
void rig_run(const uint8_t *input, size_t size, void (*take)(struct engine *, struct step));
bool checksums_hold(const uint8_t *packet, unsigned length);
void repair_lengths(uint8_t *packet, size_t length);
