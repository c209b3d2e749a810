/* The methods that start, wake and stop the packet thread, and hand it descriptors. */
#include "module.h"

METHOD(start) {
    int tun, control;
    if (!PyArg_ParseTuple(args, "ii", &tun, &control))
        return NULL;
    return none_or_errno(io_start(self->io, tun, control));
}

METHOD(stop) {
    io_stop(self->io);
    return none();
}

METHOD(set_socket) {
    unsigned char tag;
    int descriptor, offloads;
    if (!PyArg_ParseTuple(args, "bip", &tag, &descriptor, &offloads))
        return NULL;
    struct link *l = io_enter(self->io)->links[tag];
    int error = l ? io_set_socket(self->io, l, descriptor, offloads) : 0;
    io_leave(self->io);
    return l ? none_or_errno(error) : none_if_found(false, "link", tag);
}

METHOD(add_catch_all) {
    int descriptor;
    if (!PyArg_ParseTuple(args, "i", &descriptor))
        return NULL;
    io_enter(self->io);
    int error = io_add_catch_all(self->io, descriptor);
    io_leave(self->io);
    return none_or_errno(error);
}

METHOD(news) { return PyLong_FromLong(self->io->news); }

METHOD(poke) { return PyLong_FromUnsignedLongLong(io_poke(self->io)); }
