/* The methods by which Python looks. The order of the fields is that of samples.py. */
#include "module.h"

#include "../counters.h"
#include "../engine.h"
#include "../flow.h"
#include "../link.h"
#include "../path.h"
#include "../price.h"
#include "../shaper.h"
#include "../wire.h"

#define FLAG(value) ((value) ? Py_True : Py_False)
#define U(value) ((unsigned long long)(value))
#define L(value) ((long long)(value))

METHOD(failure) {
    io_enter(self->io);
    int failure = self->io->failure;
    io_leave(self->io);
    return PyLong_FromLong(failure);
}

METHOD(activated) {
    uint32_t flows[MAX_FLOWS][3];
    unsigned count = 0;
    struct engine *e = io_enter(self->io);
    e->notified = false;
    for (unsigned i = 0; i < MAX_FLOWS; i++) {
        struct flow *f = e->flows[i];
        if (f && f->activated) {
            f->activated = false;
            memcpy(flows[count++], (uint32_t[]){i, f->class_id, f->egress}, sizeof flows[0]);
        }
    }
    io_leave(self->io);
    PyObject *list = PyList_New(0);
    for (unsigned i = 0; list && i < count; i++)
        if (!append(list, Py_BuildValue("III", flows[i][0], flows[i][1], flows[i][2])))
            Py_CLEAR(list);
    return list;
}

struct link_sample {
    struct link link;
    bool active;
    ns queue_delay, lag, key_age;
};

static PyObject *build_link(const struct link_sample *s) {
    const struct link *l = &s->link;
    const struct link_counts *c = &l->count;
    return Py_BuildValue(
        "(iOOOOOOOOiiKKKKKKKKKKKKK(dddd))(LLLLLL)", l->tag, FLAG(l->up), FLAG(l->heartbeat.hears),
        FLAG(l->heartbeat.stalled), FLAG(l->heartbeat.peer_backup), FLAG(l->keys.sending),
        FLAG(s->active), FLAG(l->socket.gso), FLAG(l->socket.gro), l->socket.error, l->peer_version,
        U(l->keys.moves),
        U(c->downs), U(c->tx_bytes), U(c->tx_packets), U(c->rx_bytes), U(c->rx_packets),
        U(c->arrived), U(c->dropped), U(c->drops), U(l->shaper.queue.bytes), U(c->waits),
        U(c->confirmed_sent), U(c->confirmed_received),
        c->masses[0], c->masses[1], c->masses[2], c->masses[3],
        L(c->waited), L(s->queue_delay), L(c->rtt), L(s->lag), L(s->key_age),
        L(l->thin.peer_pace));
}

METHOD(links) {
    struct link_sample *samples = malloc(MAX_LINKS * sizeof *samples);
    if (!samples)
        return PyErr_NoMemory();
    unsigned count = 0;
    struct engine *e = io_enter(self->io);
    for (unsigned tag = 0; tag < MAX_LINKS; tag++) {
        struct link *l = e->links[tag];
        if (l)
            samples[count++] = (struct link_sample){
                *l, link_active(l, e->now), shaper_delay(e, l), price_lag(e, &l->prices),
                l->keys.sending ? e->now - l->keys.sending->made : 0};
    }
    io_leave(self->io);
    PyObject *list = PyList_New(0);
    for (unsigned i = 0; list && i < count; i++)
        if (!append(list, build_link(&samples[i])))
            Py_CLEAR(list);
    free(samples);
    return list;
}

METHOD(echoes) {
    unsigned char tag;
    if (!PyArg_ParseTuple(args, "b", &tag))
        return NULL;
    struct echo_record log[ECHO_LOG];
    unsigned count = 0;
    struct link *l = io_enter(self->io)->links[tag];
    if (l) {
        struct heartbeat *h = &l->heartbeat;
        for (unsigned i = h->logged - MIN(h->logged, ECHO_LOG); i != h->logged; i++)
            log[count++] = h->log[i % ECHO_LOG];
        h->logged = 0;
    }
    io_leave(self->io);
    return l ? PyBytes_FromStringAndSize((char *)log, count * sizeof *log)
             : none_if_found(false, "link", tag);
}

struct flow_sample {
    long number;
    bool active;
    struct flow_counts count;
    uint64_t backlog;
    unsigned path_count;
    struct path_sample {
        unsigned slot, size;
        struct path_counts count;
        char records[MAX_HOPS * RECORD];
    } paths[MAX_PATHS];
};

static void copy_flow(const struct engine *e, const struct flow *f, struct flow_sample *s) {
    s->active = flow_active(f, e->now);
    s->count = f->count;
    s->backlog = f->queue.bytes;
    s->path_count = 0;
    for (unsigned slot = 0; slot < f->slots; slot++) {
        const struct path *path = &f->paths[slot];
        if (!path->hops)
            continue;
        struct path_sample *p = &s->paths[s->path_count++];
        p->slot = slot;
        p->count = path->count;
        p->size = path->count.replies ? wire_hops(path) * RECORD : 0;
        memcpy(p->records, path->records, p->size);
    }
}

static PyObject *build_flow(const struct flow_sample *s) {
    PyObject *paths = PyList_New(0);
    for (const struct path_sample *p = s->paths; paths && p < s->paths + s->path_count; p++) {
        const struct path_counts *c = &p->count;
        if (!append(paths, Py_BuildValue("(IKKKKiN)L", p->slot, U(c->sent), U(c->confirmed),
                                         U(c->delivered), U(c->replies), c->marks,
                                         PyBytes_FromStringAndSize(p->records, p->size),
                                         L(c->rtt))))
            Py_CLEAR(paths);
    }
    return Py_BuildValue("(lOKKKKK)N", s->number, FLAG(s->active), U(s->count.offered),
                         U(s->count.sent), U(s->backlog), U(s->count.drops), U(s->count.ecn_marks),
                         paths);
}

#define FLOWS_PER_LOCK 16

METHOD(flows) {
    PyObject *numbers;
    if (!PyArg_ParseTuple(args, "O!", &PyList_Type, &numbers))
        return NULL;
    struct flow_sample *samples = malloc(FLOWS_PER_LOCK * sizeof *samples);
    PyObject *list = samples ? PyList_New(0) : PyErr_NoMemory();
    for (Py_ssize_t first = 0; list && first < PyList_Size(numbers); first += FLOWS_PER_LOCK) {
        int count = MIN(PyList_Size(numbers) - first, FLOWS_PER_LOCK), copied = 0;
        for (int i = 0; i < count && !PyErr_Occurred(); i++)
            samples[i].number = PyLong_AsLong(PyList_GetItem(numbers, first + i));
        if (PyErr_Occurred()) {
            Py_CLEAR(list);
            break;
        }
        struct engine *e = io_enter(self->io);
        for (struct flow *f; copied < count && (f = flow_numbered(e, samples[copied].number));)
            copy_flow(e, f, &samples[copied++]);
        io_leave(self->io);
        for (int i = 0; list && i < count; i++)
            if (!append(list, i < copied ? build_flow(&samples[i])
                                         : none_if_found(false, "flow", samples[i].number)))
                Py_CLEAR(list);
    }
    free(samples);
    return list;
}

#define FORMAT(name) "sK"
#define PAIR(name) , #name, U(copy.name)

METHOD(drops) {
    struct drops copy = io_enter(self->io)->drops;
    io_leave(self->io);
    return Py_BuildValue("{" DROP_REASONS(FORMAT) "}" DROP_REASONS(PAIR));
}

METHOD(counters) {
    struct counters copy = io_enter(self->io)->counters;
    io_leave(self->io);
    return Py_BuildValue("{" COUNTERS(FORMAT) "}" COUNTERS(PAIR));
}
