/* The headers of inner packets. */
#pragma once
#include "base.h"

enum { TCP = 6, UDP = 17 };
enum { TCP_FIN = 1, TCP_SYN = 2, TCP_PSH = 8, TCP_ACK = 0x10, TCP_ECE = 0x40, TCP_CWR = 0x80 };
enum ecn { NOT_ECT = 0, ECT_1 = 1, ECT_0 = 2, CE = 3, ECN_BITS = 3 };

struct ip {
    const uint8_t *source, *destination;
    unsigned address_size; /* 4 or 16 */
    unsigned transport;    /* the offset of the transport header */
    int source_port, port; /* -1 if it has none, or is a fragment */
    uint8_t protocol, dscp;
    bool fragment;
};

bool ip_whole(const uint8_t *packet, size_t length);
bool ip_parse(const uint8_t *packet, size_t length, struct ip *);
uint32_t ip_hash(const struct ip *, uint32_t seed);
void ip_set_length(uint8_t *packet, unsigned length);
uint8_t ip_traffic_class(const uint8_t *packet);
void ip_set_ecn(uint8_t *packet, enum ecn);
bool ip_mark_congestion(uint8_t *packet);
