/* Old keys stay beside new ones, so that a change of keys loses nothing that is on its way. */
#include "keys.h"

#include "sink.h"
#include "wire.h"

static void erase(struct engine *e, struct keys *keys, struct keypair **slot) {
    struct keypair *k = *slot;
    if (!k)
        return;
    if (k == keys->sending) {
        keys->sending = NULL;
        sink_notify(e);
    }
    if (k == keys->heard)
        keys->heard = NULL;
    aead_free(k->seal);
    aead_free(k->open);
    free(k);
    *slot = NULL;
}

static void expire(struct engine *e, struct timer *timer) {
    struct keys *keys = OWNER(timer, struct keys, expiry);
    for (struct keypair **slot = keys->slots; slot < keys->slots + KEY_SLOTS; slot++) {
        if (*slot && (*slot)->made + KEY_LIFE > e->now)
            timer_by(e, timer, (*slot)->made + KEY_LIFE);
        else
            erase(e, keys, slot);
    }
}

/* Never one in use, or replayed handshakes could push it out. */
static struct keypair **slot_to_reuse(struct keys *keys, bool initiator) {
    struct keypair **oldest = NULL, **first = keys->slots + initiator * ROLE_SLOTS;
    for (struct keypair **slot = first; slot < first + ROLE_SLOTS; slot++) {
        if (!*slot)
            return slot;
        bool used = *slot == keys->sending || *slot == keys->heard;
        if (!used && (!oldest || (*slot)->number < (*oldest)->number))
            oldest = slot;
    }
    return oldest;
}

struct keypair *keys_add(struct engine *e, struct keys *keys, uint32_t own_index,
                         uint32_t peer_index, const uint8_t seal[KEY_SIZE],
                         const uint8_t open[KEY_SIZE], bool initiator) {
    struct keypair *k = malloc(sizeof *k);
    if (!k)
        return NULL;
    *k = (struct keypair){.own_index = own_index,
                          .peer_index = peer_index,
                          .number = ++keys->installed,
                          .made = e->now,
                          .seal = aead_new(seal, true),
                          .open = aead_new(open, false)};
    if (!k->seal || !k->open) {
        erase(e, keys, &k);
        return NULL;
    }
    struct keypair **slot = slot_to_reuse(keys, initiator);
    erase(e, keys, slot);
    keys->expiry.fire = expire;
    timer_by(e, &keys->expiry, e->now + KEY_LIFE);
    return *slot = k;
}

struct keypair *keys_find(const struct keys *keys, uint32_t own_index) {
    if (keys->heard && keys->heard->own_index == own_index)
        return keys->heard;
    for (unsigned i = 0; i < KEY_SLOTS; i++)
        if (keys->slots[i] && keys->slots[i]->own_index == own_index)
            return keys->slots[i];
    return NULL;
}

void keys_confirm(struct engine *e, struct keys *keys, struct keypair *k) {
    if (!keys->sending || k->number > keys->sending->number) {
        keys->sending = k;
        sink_notify(e);
    }
}

void keys_age(struct engine *e, struct keys *keys, ns time) {
    for (unsigned i = 0; i < KEY_SLOTS; i++)
        if (keys->slots[i])
            keys->slots[i]->made -= time;
    expire(e, &keys->expiry);
    sink_notify(e);
}

void keys_destroy(struct engine *e, struct keys *keys) {
    for (unsigned i = 0; i < KEY_SLOTS; i++)
        erase(e, keys, &keys->slots[i]);
    timer_cancel(e, &keys->expiry);
}
