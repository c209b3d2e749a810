/* The Internet checksum (RFC 1071). */
#include "checksum.h"

#include <endian.h>

/* Adding 32-bit words into 64 bits needs no carries, so the compiler can vectorise it. */
static inline __attribute__((always_inline)) uint64_t add(const uint8_t *bytes, size_t length,
                                                          uint64_t sum) {
    for (size_t i = 0; i < length / 4; i++) {
        uint32_t word;
        memcpy(&word, bytes + 4 * i, 4);
        sum += word;
    }
    uint8_t tail[4] = {0};
    for (size_t i = 0; i < length % 4; i++)
        tail[i] = bytes[length / 4 * 4 + i];
    uint32_t word;
    memcpy(&word, tail, 4);
    return sum + word;
}

#ifdef __x86_64__
__attribute__((target("avx2"))) static uint64_t add_avx2(const uint8_t *bytes, size_t length,
                                                         uint64_t sum) {
    return add(bytes, length, sum);
}
#endif

uint64_t checksum_add(const uint8_t *bytes, size_t length, uint64_t sum) {
#ifdef __x86_64__
    if (length >= 128 && __builtin_cpu_supports("avx2"))
        return add_avx2(bytes, length, sum);
#endif
    return add(bytes, length, sum);
}

uint16_t checksum_fold(uint64_t sum) {
    while (sum >> 16)
        sum = (sum & 0xffff) + (sum >> 16);
    return (uint16_t)sum;
}

uint64_t checksum_pseudo(const uint8_t *packet, uint8_t protocol, unsigned length) {
    uint64_t sum = htobe16(protocol) + htobe16((uint16_t)length);
    return packet[0] >> 4 == 4 ? add(packet + 12, 8, sum) : add(packet + 8, 32, sum);
}
