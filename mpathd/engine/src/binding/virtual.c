/* Virtual time: Python feeds the stages and collects what they put out. There is no thread. */
#include "module.h"

#include "../admit.h"
#include "../control.h"
#include "../engine.h"
#include "../ip.h"
#include "../link.h"
#include "../origin.h"
#include "../packet.h"
#include "../segment.h"
#include "../sink.h"
#include "../vnet.h"

enum kind { ON_LINK, ON_TUN, ON_CONTROL, ON_NEWS };

static bool collect(struct engine *e, enum kind kind, int tag, const void *bytes, size_t length,
                    int traffic_class) {
    Core *core = OWNER(e, struct io, engine)->collector;
    return !PyErr_Occurred() &&
           append(core->outputs,
                  Py_BuildValue("iiNi", kind, tag,
                                PyBytes_FromStringAndSize(bytes, (Py_ssize_t)length),
                                traffic_class));
}

static void send_packets(struct engine *e, struct link *l, struct packet *p) {
    for (; p; p = p->next)
        collect(e, ON_LINK, l->tag, data(p), p->length, p->traffic_class);
}

static bool write_tun(struct engine *e, const struct iovec *parts, int count) {
    static uint8_t frame[sizeof(struct vnet) + UINT16_MAX];
    size_t length = 0;
    for (int i = 0; i < count; length += parts[i++].iov_len)
        memcpy(frame + length, parts[i].iov_base, parts[i].iov_len);
    return collect(e, ON_TUN, 0, frame, length, 0);
}

static bool pass_control(struct engine *e, uint8_t tag, const uint8_t *message, size_t length) {
    return collect(e, ON_CONTROL, tag, message, length, 0);
}

static void notify(struct engine *e) { collect(e, ON_NEWS, 0, NULL, 0, 0); }

static const struct sink COLLECTOR = {send_packets, write_tun, pass_control, notify};

METHOD(make_virtual) {
    if (self->io->buffers || self->outputs)
        return PyErr_Format(PyExc_RuntimeError, "the engine has already started");
    if (!(self->outputs = PyList_New(0)))
        return NULL;
    self->io->collector = self;
    self->io->engine.now = 0;
    self->io->engine.sink = &COLLECTOR;
    return none();
}

static struct engine *begin(Core *self) {
    if (!self->outputs)
        PyErr_Format(PyExc_RuntimeError, "the engine is not in virtual time");
    return self->outputs ? &self->io->engine : NULL;
}

METHOD(feed) {
    int kind;
    unsigned char tag, traffic_class;
    struct bytes bytes, from;
    if (!PyArg_ParseTuple(args, "ibO&bO&", &kind, &tag, as_bytes, &bytes, &traffic_class, as_bytes,
                          &from))
        return NULL;
    struct origin origin = {0};
    memcpy(&origin, from.start, MIN((size_t)from.size, sizeof origin));
    size_t length = bytes.size;
    if (kind == ON_LINK && tag != HANDSHAKE_TAG && !self->io->engine.links[tag])
        return none_if_found(false, "link", tag);
    /* A copy of exactly its size, so that the sanitizer sees any read past the end. */
    uint8_t *copy = malloc(1 + length);
    if (!copy)
        return PyErr_NoMemory();
    copy[0] = tag;
    memcpy(copy + 1, bytes.start, length);
    struct engine *e = begin(self);
    if (e && kind == ON_LINK)
        admit(e, e->links[tag], copy + 1, length, traffic_class & ECN_BITS, &origin);
    else if (e && kind == ON_TUN)
        segment_input(e, copy + 1, length);
    else if (e)
        control_send(e, copy, 1 + length);
    free(copy);
    return PyErr_Occurred() ? NULL : none();
}

METHOD(advance) {
    long long now;
    struct engine *e;
    if (!PyArg_ParseTuple(args, "L", &now) || !(e = begin(self)))
        return NULL;
    e->now = MAX(e->now, now);
    engine_run(e);
    PyObject *outputs = self->outputs, *fresh = PyErr_Occurred() ? NULL : PyList_New(0);
    if (!fresh)
        return NULL;
    self->outputs = fresh;
    return Py_BuildValue("NL", outputs, (long long)engine_deadline(e));
}
