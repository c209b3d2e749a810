/* What every stage uses: the unit of time, and a little arithmetic. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t ns;
#define US INT64_C(1000)
#define MS INT64_C(1000000)
#define SECOND INT64_C(1000000000)
#define NEVER INT64_MAX
#define LONG_AGO (-3600 * SECOND)

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define OWNER(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

static inline uint32_t mix(uint64_t a, uint64_t b) {
    uint64_t x = (a ^ (a >> 32) ^ b) * 0x9e3779b97f4a7c15u;
    return (uint32_t)(((x ^ (x >> 29)) * 0xbf58476d1ce4e5b9u) >> 32);
}

/* SplitMix64. Nothing here needs to be unguessable: cookies come from Python. */
static inline uint64_t random_next(uint64_t *state) {
    uint64_t x = *state += 0x9e3779b97f4a7c15u;
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9u;
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebu;
    return x ^ (x >> 31);
}

/* How far a is beyond b, for numbers that wrap. */
static inline int32_t ahead(uint32_t a, uint32_t b) { return (int32_t)(a - b); }

/* A token bucket, kept as the time from which it has credit. */
static inline bool spend(ns now, ns *next_free, ns cost, ns burst) {
    *next_free = MAX(*next_free, now - burst);
    if (*next_free > now)
        return false;
    *next_free += cost;
    return true;
}
