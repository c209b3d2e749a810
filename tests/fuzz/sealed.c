/* Datagrams at the port of a node with encrypted links: from strangers, and from a keyed peer.
 * An input is steps as in rig.h. Link 0 is encrypted and link 1 is clear.
 */
#include "rig.h"

#include "admit.h"
#include "aead.h"
#include "link.h"
#include "sink.h"
#include "transmit.h"

enum { SOCKET = 0x03, AUTHENTIC = 0x04, REKEY = 0x08, BEGIN = 0x10, PAD = 0x20, DAMAGE = 0x40 };
#define COOKIE 0x0123456789abcdefu
#define PEER_INDEX 0x70000
#define MOST_STEPS 64

static const uint8_t KEY[KEY_SIZE] = {1};
static struct cipher *peer_seals, *peer_opens;

static void send_packets(struct engine *e, struct link *l, struct packet *p) {
    (void)e;
    for (uint8_t plain[MAX_DATAGRAM]; p && l->set.encrypt; p = p->next)
        assert(get32(data(p)) == (0x43000000 | PEER_INDEX) &&
               aead_open(peer_opens, get32(data(p) + S_COUNTER), data(p) + SEALED_HEADER,
                         p->length - SEALED_HEADER - AUTH_TAG, plain));
}

static bool write_tun(struct engine *e, const struct iovec *parts, int count) {
    return e && parts && count;
}

static bool pass_control(struct engine *e, uint8_t tag, const uint8_t *message, size_t length) {
    (void)e;
    static uint8_t copy[MAX_DATAGRAM];
    assert(tag != HANDSHAKE_TAG || length > sizeof(struct origin));
    memcpy(copy, message, length);
    return true;
}

static void notify(struct engine *e) { e->notified = false; }

static const struct sink SINK = {send_packets, write_tun, pass_control, notify};

static void take(struct engine *e, struct step step, unsigned number) {
    struct link *l = e->links[0];
    if (step.flags & REKEY) {
        struct keypair *k = keys_add(e, &l->keys, number, PEER_INDEX, KEY, KEY, number % 2);
        if (step.flags & BEGIN)
            transmit_keepalive(e, l, k);
    }
    /* Of exactly its size, so that the sanitizer sees any read past the end. */
    size_t length = MIN(step.length + (step.flags & PAD ? 1400 : 0), MAX_DATAGRAM + 40);
    uint8_t *datagram = memcpy(calloc(length, 1), step.bytes, MIN(step.length, length));
    bool authentic = step.flags & AUTHENTIC && length >= SEALED_HEADER + AUTH_TAG;
    if (authentic) {
        uint8_t *body = datagram + SEALED_HEADER;
        int size = length - SEALED_HEADER - AUTH_TAG;
        aead_seal(peer_seals, get32(datagram + S_COUNTER), body, size, body);
        if (step.flags & DAMAGE) {
            datagram[S_COUNTER + number * 37 % (length - S_COUNTER)] ^= 1 << number % 8;
            authentic = false;
        }
    }
    struct link *socket = e->links[step.flags & SOCKET];
    for (unsigned copy = 0; copy < 2; copy++) {
        uint64_t taken = l->count.rx_packets, moves = l->keys.moves;
        struct origin origin = {.remote = {[15] = number}, .port = {copy}};
        admit(e, socket, datagram, length, number % 4, &origin);
        assert((authentic && !copy) || (taken == l->count.rx_packets && moves == l->keys.moves));
    }
    free(datagram);
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size) {
    if (!peer_seals) {
        assert(aead_load("libcrypto.so.3") || aead_load("libcrypto.so.1.1"));
        peer_seals = aead_new(KEY, true);
        peer_opens = aead_new(KEY, false);
    }
    static struct engine engine;
    struct engine *e = memset(&engine, 0, sizeof engine);
    engine_init(e, NODE, 1);
    e->now = 1000 * SECOND;
    e->sink = &SINK;
    for (unsigned tag = 0; tag < 2; tag++) {
        struct link_settings set = {.capacity = 1e8, .buffer = 20 * MS, .heartbeat = 40 * MS};
        set.liveness = (struct liveness){40 * MS, 160 * MS, true, true, size % 2};
        set.encrypt = !tag;
        heartbeat_set_cookie(e, link_set(e, tag, &set), COOKIE);
    }
    for (size_t at = 0, number = 0; at + 4 <= size && number < MOST_STEPS; number++) {
        struct step step = {input[at], input + at + 4, MIN(get16(input + at + 2), size - at - 4)};
        ns pause = input[at + 1];
        take(e, step, number);
        e->now += pause * pause * pause * 12 * US; /* up to 199 s, when keys have expired */
        engine_run(e);
        assert(engine_deadline(e) > e->now);
        at += 4 + step.length;
    }
    engine_destroy(e);
    assert(e->timer_count == 0 && e->encrypted_links == 0);
    return 0;
}
