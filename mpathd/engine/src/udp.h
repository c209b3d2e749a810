/* A link's socket. */
#pragma once
#include <sys/socket.h>

#include "base.h"

struct engine;
struct link;
struct origin;
struct packet;

/* Room for a message's options: the segments' size, the traffic class and the local address. */
#define ANCILLARY (2 * CMSG_SPACE(sizeof(int)) + CMSG_SPACE(16 + sizeof(int)))

struct udp {
    int descriptor; /* -1 if the link has none */
    int error;      /* the last errno that Python should hear of, or 0 */
    bool gso, gro;
};

void udp_configure(struct link *, bool offloads);
void udp_ask_for_origins(int descriptor);
void udp_send(struct engine *, struct link *, struct packet *list);
/* Leaves alone each value that the message does not give. */
void udp_read_options(struct msghdr *, int *segment_size, int *traffic_class, struct origin *);
