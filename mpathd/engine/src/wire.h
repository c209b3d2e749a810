/* What nodes agree on, with each other (docs/internals/wire-format.md) and with Python.
 * Tuning is beside the code that it tunes.
 */
#pragma once
#include <endian.h>

#include "base.h"

#define WIRE_VERSION 3
#define MAX_HOPS 32
#define MAX_PATHS 8
#define MAX_LINKS 250
#define MAX_DATAGRAM 1536
#define LEAST_MTU 1200 /* half of any datagram fits it */
#define MAX_INNER 1472
#define MASK_SPAN 64 /* the path mask covers this many packets before its own */
#define TAG_VALUES 256 /* a tag is a byte; a table of this size takes any without a check */
#define ROUTED 255     /* the one tag of a path that leaves the choice to each node */
#define PRICE_SLOTS 4  /* the laws that a link can keep prices for */

#define FULL_PACKET 1500 /* outer bytes, on Ethernet */
#define IPV4_OVERHEAD 28 /* the outer IP and UDP headers */
#define IPV6_OVERHEAD 48
/* What a packet is taken to gain, until it has a path. */
#define USUAL_OVERHEAD (IPV4_OVERHEAD + ROUTED_HEADER)

#define THIN_SHARE 10              /* heartbeats take one part in this many of a thin link */
#define TICK (20 * MS)             /* Python publishes prices this often */
#define IDLE_AFTER SECOND          /* without data, for a flow or a link */
#define IDLE_INTERVAL (5 * SECOND) /* between an idle flow's probes */
#define LONGEST_HOLD (300 * MS)    /* of a packet at the egress, to put it in order */

enum type { DATA = 1, PROBE = 2, REPLY = 3, HEARTBEAT = 4, CONTROL = 5, FRAGMENT = 6 };

/* An encrypted link's datagrams. A sealed one holds one of the types above, or nothing. */
#define SEALED_VERSION 4
enum { INITIATION = 1, RESPONSE = 2, SEALED = 3 };
enum { S_INDEX = 1 /* three bytes, of which the first is a tag */, S_COUNTER = 4 };
#define INDEX_MASK 0xffffff
#define SEALED_HEADER 8
#define AUTH_TAG 16
#define SEAL_OVERHEAD 20
#define MAX_HANDSHAKE 960
#define HANDSHAKE_TAG 255 /* to Python: an origin follows, and then a whole datagram */
#define KEY_LIFE (180 * SECOND)

/* Every datagram starts with the short header. DATA, PROBE and REPLY go on to the tags. */
enum {
    H_TYPE = 0, /* the version in the high four bits */
    H_FLAGS = 1,
    H_HOPS = 2,
    H_FRAGMENT_ID = 2, /* in place of the hops and the hop */
    H_HOP = 3, /* the index of the tag of the link being crossed */
    H_COOKIE = 4,
    COMMON_HEADER = 12,
    H_INGRESS = 12,
    H_FLOW = 16,
    H_MARKS = 18,
    H_MASK = 19,
    H_SEQUENCE = 20,
    H_TAGS = 24,
};
/* With no hops, a packet is routed by destination: H_HOP counts down; these replace the tags. */
enum { H_DESTINATION = 24, H_CONNECTION = 28, H_STAMP = 30, ROUTED_HEADER = 32 };
#define HOP_LIMIT 64
#define STAMP_UNIT 16384 /* ns */
#define STAMP_BIAS 12288 /* a difference of stamps runs from -0.2 s to 0.87 s */
static inline uint16_t stamp(int64_t time) { return (uint16_t)(time / STAMP_UNIT); }
enum { F_SLOT = 0x07, F_ORDERED = 0x08, F_COPIED = 0x10 };
enum { C_MTU_PROBE = 0x01 }; /* a control message's flag: heartbeats' counts leave it out */

/* The body of a probe and of its reply, then one record per hop. */
enum {
    P_TIME = 0,
    P_SENT = 8,
    P_DELIVERED = 16, /* four unused bytes follow */
    P_LAW = 28,
    P_MASS_SECONDS = 32,
    P_LAG = 36,
    P_EPOCH = 40,
    P_SPREAD = 44, /* in units of SPREAD_UNIT */
    P_GENERATION = 46,
    PROBE_BODY = 48,
};
#define SPREAD_UNIT 100000 /* ns */
enum {
    R_CAPACITY = 0,
    R_UTILISATION = 4,
    R_DELAY = 8,
    R_LOSS = 12,
    R_PRICE = 16,
    R_EXTRA = 20,
    R_BACK = 24,
    R_CONGESTED = 25,
    RECORD = 26,
};

/* Times are microseconds and counts are bytes, both modulo 2^32. */
enum {
    B_PACE = 2, /* milliseconds, in two bytes */
    B_TIME = 12,
    B_SENT = 16,
    B_ECHO_TIME = 20,
    B_ECHO_SENT = 24,
    B_ARRIVAL = 28,
    B_RECEIVED = 32,
    B_HELD = 36,
    HEARTBEAT_SIZE = 40,
};
enum { B_HEARS = 0x01, B_HURRY = 0x02, B_ECHO = 0x04, B_DORMANT = 0x08, B_BACKUP = 0x10 };

/* Padding gives short paths one header size, so that their packets share a GSO batch. */
static inline unsigned header_size(unsigned hops) {
    return hops ? H_TAGS + ((hops + 7) & ~7u) : ROUTED_HEADER;
}
static inline unsigned wire_type(const uint8_t *header) { return header[H_TYPE] & 15; }
static inline bool wire_is_mtu_probe(const uint8_t *header) {
    return wire_type(header) == CONTROL && header[H_FLAGS] & C_MTU_PROBE;
}

#define ACCESSORS(bits)                                                                            \
    static inline uint##bits##_t get##bits(const uint8_t *at) {                                    \
        uint##bits##_t value;                                                                      \
        memcpy(&value, at, sizeof value);                                                          \
        return be##bits##toh(value);                                                               \
    }                                                                                              \
    static inline void put##bits(uint8_t *at, uint##bits##_t value) {                              \
        value = htobe##bits(value);                                                                \
        memcpy(at, &value, sizeof value);                                                          \
    }
ACCESSORS(16)
ACCESSORS(32)
ACCESSORS(64)

static inline float get_float(const uint8_t *at) {
    uint32_t bits = get32(at);
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline void put_float(uint8_t *at, float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    put32(at, bits);
}
