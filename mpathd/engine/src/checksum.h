/* The Internet checksum. Sums are in the machine's byte order, so a folded one is stored as is. */
#pragma once
#include "base.h"

uint64_t checksum_add(const uint8_t *bytes, size_t length, uint64_t sum);
uint16_t checksum_fold(uint64_t sum);
uint64_t checksum_pseudo(const uint8_t *packet, uint8_t protocol, unsigned length);

static inline void checksum_store(uint8_t *field, uint64_t sum) {
    uint16_t value = ~checksum_fold(sum);
    memcpy(field, &value, 2);
}
