/* Encryption: the last stage before a link's socket, and the first after it. */
#pragma once
#include "ip.h"

struct engine;
struct keypair;
struct link;
struct origin;

void seal_outbox(struct engine *, struct link *);
/* For the end that began a handshake: send with its keys from now on, and show the peer so. */
void seal_begin(struct engine *, struct link *, struct keypair *);
void seal_input(struct engine *, const uint8_t *datagram, size_t length, enum ecn outer,
                const struct origin *);
