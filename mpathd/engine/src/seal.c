/* Half of the cookie is left out of a sealed datagram, so that a full packet still fits Ethernet.
 * The key vouches for the sender, and the rest of the cookie only tells sessions apart.
 */
#include "seal.h"

#include "aead.h"
#include "engine.h"
#include "keys.h"
#include "link.h"
#include "packet.h"
#include "sink.h"
#include "wire.h"

#define LEFT_OUT (SEALED_HEADER + AUTH_TAG - SEAL_OVERHEAD)

static struct packet *seal(struct engine *e, struct keypair *k, const uint8_t *plain, int length) {
    if (!k || k->counter > UINT32_MAX) {
        e->drops.no_key++;
        return NULL;
    }
    struct packet *p = packet_new(e, 0, SEALED_HEADER + length + AUTH_TAG);
    if (!p)
        return NULL;
    put32(data(p), k->peer_index);
    data(p)[H_TYPE] = SEALED_VERSION << 4 | SEALED;
    put32(data(p) + S_COUNTER, (uint32_t)k->counter);
    if (aead_seal(k->seal, k->counter++, plain, length, data(p) + SEALED_HEADER))
        return p;
    DROP(e, p, no_key);
    return NULL;
}

void seal_outbox(struct engine *e, struct link *l) {
    struct queue sealed = {0};
    for (struct packet *p; (p = queue_pop(&l->outbox)); packet_free(e, p)) {
        if (p->length)
            memcpy(data(p) + LEFT_OUT, data(p), H_COOKIE);
        int length = MAX(p->length - LEFT_OUT, 0);
        struct packet *out = seal(e, l->keys.sending, data(p) + LEFT_OUT, length);
        if (out) {
            out->traffic_class = p->traffic_class;
            out->no_gso = p->no_gso;
            queue_push(&sealed, out);
        }
    }
    l->outbox = sealed;
}

/* Only the newest datagram says where the peer is: one that was held up on the way does not. */
static void follow(struct engine *e, struct keys *keys, struct keypair *k, uint64_t counter,
                   const struct origin *origin) {
    if (!keys->heard || k->number > keys->heard->number) {
        keys->heard = k;
        keys_confirm(e, keys, k);
    }
    if (k == keys->heard && counter + 1 == k->replay.next &&
        memcmp(origin, &keys->origin, sizeof *origin)) {
        keys->origin = *origin;
        keys->moves++;
        sink_notify(e);
    }
}

struct link *seal_open(struct engine *e, const uint8_t *datagram, size_t length,
                       const struct origin *origin, uint8_t whole[MAX_DATAGRAM]) {
    if (length < SEALED_HEADER + AUTH_TAG || length > MAX_DATAGRAM + SEAL_OVERHEAD) {
        e->drops.malformed++;
        return NULL;
    }
    struct link *l = e->links[datagram[S_INDEX]];
    struct keypair *k = l ? keys_find(&l->keys, get32(datagram) & INDEX_MASK) : NULL;
    uint64_t counter = get32(datagram + S_COUNTER);
    int size = (int)length - SEALED_HEADER - AUTH_TAG;
    if (!k) {
        e->drops.unknown_key++;
    } else if (!replay_is_new(&k->replay, counter)) {
        e->drops.replayed++;
    } else if (!aead_open(k->open, counter, datagram + SEALED_HEADER, size, whole + LEFT_OUT)) {
        e->drops.forged++;
    } else {
        replay_record(&k->replay, counter);
        follow(e, &l->keys, k, counter, origin);
        if (size < COMMON_HEADER - LEFT_OUT) {
            e->drops.malformed += size > 0;
            return NULL;
        }
        memcpy(whole, whole + LEFT_OUT, H_COOKIE);
        put32(whole + H_COOKIE, (uint32_t)(l->cookie >> 32));
        return l;
    }
    return NULL;
}
