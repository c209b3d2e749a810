/* AES-256-GCM with the nonces of Noise, by OpenSSL's libcrypto. */
#pragma once
#include "base.h"

#define KEY_SIZE 32

struct cipher; /* one key, for one direction */

/* Call until it succeeds, before any other function here. */
bool aead_load(const char *library);
struct cipher *aead_new(const uint8_t key[KEY_SIZE], bool seals);
void aead_free(struct cipher *); /* erases the key */

/* `length` is that of the plain text. The sealed text has its tag after that. */
bool aead_seal(struct cipher *, uint64_t counter, const uint8_t *plain, int length, uint8_t *sealed);
bool aead_open(struct cipher *, uint64_t counter, const uint8_t *sealed, int length, uint8_t *plain);
