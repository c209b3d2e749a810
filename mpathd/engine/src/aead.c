/* The library is loaded when a link first needs it. So the engine builds without OpenSSL's
 * headers, and one wheel runs with any version from 1.1 on, which all have these functions.
 */
#include "aead.h"

#include <dlfcn.h>

#include "wire.h"

enum { GET_TAG = 0x10, SET_TAG = 0x11 }; /* EVP_CTRL_AEAD_GET_TAG and EVP_CTRL_AEAD_SET_TAG */
enum { OPENS = 0, SEALS = 1 };

#define FUNCTIONS(X)                                                                               \
    X(const void *, aes_256_gcm, void)                                                             \
    X(struct cipher *, CIPHER_CTX_new, void)                                                       \
    X(void, CIPHER_CTX_free, struct cipher *)                                                      \
    X(int, CIPHER_CTX_ctrl, struct cipher *, int, int, void *)                                     \
    X(int, CipherInit_ex, struct cipher *, const void *, void *, const uint8_t *, const uint8_t *, \
      int)                                                                                         \
    X(int, CipherUpdate, struct cipher *, uint8_t *, int *, const uint8_t *, int)                  \
    X(int, CipherFinal_ex, struct cipher *, uint8_t *, int *)
#define POINTER(result, name, ...) result (*name)(__VA_ARGS__);
#define FIND(result, name, ...) && (found.name = dlsym(handle, "EVP_" #name))

static struct functions {
    FUNCTIONS(POINTER)
} evp;

bool aead_load(const char *library) {
    if (evp.aes_256_gcm)
        return true;
    struct functions found;
    void *handle = dlopen(library, RTLD_NOW | RTLD_LOCAL);
    if (!(handle FUNCTIONS(FIND)))
        return false;
    evp = found;
    return true;
}

struct cipher *aead_new(const uint8_t key[KEY_SIZE], bool seals) {
    struct cipher *c = evp.aes_256_gcm ? evp.CIPHER_CTX_new() : NULL;
    if (c && evp.CipherInit_ex(c, evp.aes_256_gcm(), NULL, key, NULL, seals) == 1)
        return c;
    aead_free(c);
    return NULL;
}

void aead_free(struct cipher *c) {
    if (c)
        evp.CIPHER_CTX_free(c);
}

static bool convert(struct cipher *c, int way, uint64_t counter, const uint8_t *in, int length,
                    uint8_t *out) {
    uint8_t nonce[12] = {0};
    put64(nonce + 4, counter);
    int written;
    return evp.CipherInit_ex(c, NULL, NULL, NULL, nonce, way) == 1 &&
           (!length || evp.CipherUpdate(c, out, &written, in, length) == 1);
}

bool aead_seal(struct cipher *c, uint64_t counter, const uint8_t *plain, int length,
               uint8_t *sealed) {
    int written;
    return convert(c, SEALS, counter, plain, length, sealed) &&
           evp.CipherFinal_ex(c, sealed + length, &written) == 1 &&
           evp.CIPHER_CTX_ctrl(c, GET_TAG, AUTH_TAG, sealed + length) == 1;
}

bool aead_open(struct cipher *c, uint64_t counter, const uint8_t *sealed, int length,
               uint8_t *plain) {
    int written;
    return convert(c, OPENS, counter, sealed, length, plain) &&
           evp.CIPHER_CTX_ctrl(c, SET_TAG, AUTH_TAG, (void *)(sealed + length)) == 1 &&
           evp.CipherFinal_ex(c, plain + length, &written) == 1;
}
