/* The way from a link's shaper to its socket. */
#pragma once

struct engine;
struct keypair;
struct link;
struct packet;

unsigned transmit(struct engine *, struct link *, struct packet *); /* returns the bytes it added */
void transmit_flush(struct engine *, struct link *);
/* For the end that began a handshake: send with its keys from now on, and show the peer so. */
void transmit_keepalive(struct engine *, struct link *, struct keypair *);
