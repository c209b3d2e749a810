/* Control messages between Python and a neighbour. */
#pragma once
#include "base.h"

struct engine;
struct link;
struct origin;

void control_receive_handshake(struct engine *, struct link *, const uint8_t *datagram,
                               size_t length, const struct origin *);
void control_receive(struct engine *, struct link *, bool trusted, const uint8_t *message,
                     size_t length);
void control_send(struct engine *, const uint8_t *tagged, size_t length); /* a link's tag first */
