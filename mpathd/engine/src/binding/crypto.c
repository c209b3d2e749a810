/* The methods of encrypted links. */
#include "module.h"

#include "../aead.h"
#include "../keys.h"
#include "../link.h"
#include "../transmit.h"
#include "../wire.h"

METHOD(load_cipher) {
    (void)self;
    struct bytes library;
    if (!PyArg_ParseTuple(args, "O&", as_bytes, &library))
        return NULL;
    return PyBool_FromLong(aead_load(library.start));
}

METHOD(add_keys) {
    unsigned own, peer;
    struct bytes seal, open;
    int initiator;
    if (!PyArg_ParseTuple(args, "IIO&O&p", &own, &peer, as_bytes, &seal, as_bytes, &open,
                          &initiator))
        return NULL;
    if ((own | peer) > INDEX_MASK || seal.size != KEY_SIZE || open.size != KEY_SIZE)
        return PyErr_Format(PyExc_ValueError, "invalid keys");
    struct engine *e = io_enter(self->io);
    struct link *l = e->links[own >> 16];
    bool found = l && l->set.encrypt;
    struct keypair *k = found ? keys_add(e, &l->keys, own, peer, (uint8_t *)seal.start,
                                         (uint8_t *)open.start, initiator)
                              : NULL;
    if (k && initiator)
        transmit_keepalive(e, l, k);
    io_leave(self->io);
    return found && !k ? PyErr_NoMemory() : none_if_found(found, "encrypted link", own >> 16);
}

METHOD(origin) {
    unsigned char tag;
    if (!PyArg_ParseTuple(args, "b", &tag))
        return NULL;
    struct link *l = io_enter(self->io)->links[tag];
    struct origin origin = l ? l->keys.origin : (struct origin){0};
    io_leave(self->io);
    return l ? PyBytes_FromStringAndSize((char *)&origin, sizeof origin)
             : none_if_found(false, "link", tag);
}
