/* Sorts what arrives: sealed datagrams to their keys, handshakes to Python, clear ones to their
 * link. A sealed datagram names its link itself, so it may come from anywhere.
 */
#include "admit.h"

#include "control.h"
#include "engine.h"
#include "forward.h"
#include "link.h"
#include "seal.h"
#include "wire.h"

void admit(struct engine *e, struct link *l, const uint8_t *datagram, size_t length, enum ecn outer,
           const struct origin *origin) {
    unsigned first = length ? datagram[H_TYPE] : 0;
    if (e->encrypted_links && first >> 4 == SEALED_VERSION) {
        if (l && !l->set.encrypt)
            l->peer_version = SEALED_VERSION;
        uint8_t opened[MAX_DATAGRAM];
        if (wire_type(datagram) != SEALED)
            control_receive_handshake(e, l, datagram, length, origin);
        else if ((l = seal_open(e, datagram, length, origin, opened)))
            forward_input(e, l, opened, length - SEAL_OVERHEAD, outer);
    } else if (!l) {
        e->drops.stranger++;
        /* It may be a client that does not encrypt, or has another version. Python tells. */
        bool calls = (first & 15) == CONTROL || (first & 15) == INITIATION;
        if (e->encrypted_links && calls && first != (WIRE_VERSION << 4 | DATA) &&
            length <= MAX_HANDSHAKE)
            control_receive_handshake(e, l, datagram, length, origin);
    } else if (l->set.encrypt) {
        l->peer_version = first >> 4;
        first >> 4 == WIRE_VERSION ? e->drops.unencrypted++ : e->drops.version++;
    } else {
        forward_input(e, l, datagram, length, outer);
    }
}
