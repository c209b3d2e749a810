/* The methods by which Python decides: links, prices, tables, paths and rates. */
#include "module.h"

#include "../classify.h"
#include "../engine.h"
#include "../flow.h"
#include "../heartbeat.h"
#include "../link.h"
#include "../routed.h"
#include "../routes.h"
#include "../wire.h"

#define MOST_RATE 1e15 /* bytes per second */

static PyObject *invalid(const char *what) {
    return PyErr_Format(PyExc_ValueError, "invalid %s", what);
}

/* An array of a list's tuples, each read by `parse`. The caller frees it. */
static void *parse_list(PyObject *args, size_t size, bool (*parse)(PyObject *, void *),
                        size_t *count) {
    PyObject *list;
    if (!PyArg_ParseTuple(args, "O!", &PyList_Type, &list))
        return NULL;
    *count = PyList_Size(list);
    char *items = calloc(*count + 1, size);
    if (!items)
        return PyErr_NoMemory();
    for (size_t i = 0; i < *count; i++) {
        PyObject *item = PyList_GetItem(list, i);
        if (!item || !parse(item, items + i * size)) {
            free(items);
            return PyErr_Occurred() ? NULL : invalid("item");
        }
    }
    return items;
}

METHOD(set_coalescing) {
    int tso, uso;
    if (!PyArg_ParseTuple(args, "pp", &tso, &uso))
        return NULL;
    struct engine *e = io_enter(self->io);
    e->tso = tso;
    e->uso = uso;
    io_leave(self->io);
    return none();
}

METHOD(set_link) {
    unsigned char tag;
    double rate, capacity, loss;
    long long delay, buffer, heartbeat, interval, dead;
    int fair, ipv6, copy_dscp, stalls, encrypt, backup, dormant;
    if (!PyArg_ParseTuple(args, "bddLdpLpLpLLpppp", &tag, &rate, &capacity, &delay, &loss, &fair,
                          &buffer, &ipv6, &heartbeat, &copy_dscp, &interval, &dead, &stalls,
                          &encrypt, &backup, &dormant))
        return NULL;
    if (tag >= MAX_LINKS || !(rate == 0 || (rate >= 1 && rate < MOST_RATE)) || !(capacity >= 1) ||
        delay < 0 || buffer < 0 || heartbeat < MS || interval < MS || dead < MS ||
        !(loss >= 0 && loss <= 1))
        return invalid("link settings");
    struct link_settings settings = {
        rate, capacity, delay, buffer, heartbeat, loss, fair, ipv6, copy_dscp, encrypt,
        {interval, dead, stalls, backup, dormant}};
    bool done = link_set(io_enter(self->io), tag, &settings);
    io_leave(self->io);
    return done ? none() : PyErr_NoMemory();
}

METHOD(remove_link) {
    unsigned char tag;
    if (!PyArg_ParseTuple(args, "b", &tag))
        return NULL;
    struct engine *e = io_enter(self->io);
    bool found = e->links[tag];
    if (found) {
        io_set_socket(self->io, e->links[tag], -1, false);
        link_remove(e, e->links[tag]);
    }
    io_leave(self->io);
    return none_if_found(found, "link", tag);
}

METHOD(set_mtu) {
    unsigned char tag;
    unsigned mtu;
    if (!PyArg_ParseTuple(args, "bI", &tag, &mtu))
        return NULL;
    if (mtu < LEAST_MTU)
        return invalid("MTU");
    struct link *l = io_enter(self->io)->links[tag];
    if (l)
        l->mtu = mtu;
    io_leave(self->io);
    return none_if_found(l, "link", tag);
}

METHOD(set_window) {
    unsigned char tag;
    double window;
    long long pause;
    if (!PyArg_ParseTuple(args, "bdL", &tag, &window, &pause))
        return NULL;
    if (!(window >= 0) || pause < 0 || pause > SECOND)
        return invalid("window");
    struct engine *e = io_enter(self->io);
    struct link *l = e->links[tag];
    if (l)
        l->gate = (struct gate){window, pause ? e->now + pause : l->gate.shut_until};
    io_leave(self->io);
    return none_if_found(l, "link", tag);
}

METHOD(set_cookie) {
    unsigned char tag;
    unsigned long long cookie;
    if (!PyArg_ParseTuple(args, "bK", &tag, &cookie))
        return NULL;
    struct engine *e = io_enter(self->io);
    struct link *l = e->links[tag];
    if (l)
        heartbeat_set_cookie(e, l, cookie);
    io_leave(self->io);
    return none_if_found(l, "link", tag);
}

METHOD(set_laws) {
    uint32_t laws[PRICE_SLOTS];
    if (!PyArg_ParseTuple(args, "IIII", laws, laws + 1, laws + 2, laws + 3))
        return NULL;
    memcpy(io_enter(self->io)->laws, laws, sizeof laws);
    io_leave(self->io);
    return none();
}

struct price {
    unsigned char tag, slot;
    float values[2];
};

static bool parse_price(PyObject *item, void *out) {
    struct price *p = out;
    return PyArg_ParseTuple(item, "bbff", &p->tag, &p->slot, p->values, p->values + 1) &&
           p->slot < PRICE_SLOTS;
}

METHOD(set_prices) {
    size_t count;
    struct price *prices = parse_list(args, sizeof *prices, parse_price, &count);
    if (!prices)
        return NULL;
    int missing = -1;
    struct engine *e = io_enter(self->io);
    for (struct price *p = prices; p < prices + count; p++) {
        if (e->links[p->tag])
            memcpy(e->links[p->tag]->prices.values[p->slot], p->values, sizeof p->values);
        else
            missing = p->tag;
    }
    io_leave(self->io);
    free(prices);
    return none_if_found(missing < 0, "link", missing);
}

static bool fill_prefix(struct prefix *p, struct bytes address) {
    Py_ssize_t size = address.size;
    if ((size != 0 && size != 4 && size != 16) || p->bits > 8 * size)
        return false;
    memcpy(p->address, address.start, p->size = size);
    return true;
}

struct route {
    struct prefix prefix;
    uint32_t egress;
};

static bool parse_route(PyObject *item, void *out) {
    struct route *r = out;
    struct bytes address;
    return PyArg_ParseTuple(item, "O&II", as_bytes, &address, &r->prefix.bits, &r->egress) &&
           address.size && fill_prefix(&r->prefix, address);
}

METHOD(set_routes) {
    size_t count;
    struct route *list = parse_list(args, sizeof *list, parse_route, &count);
    if (!list)
        return NULL;
    struct routes routes = {0};
    bool done = true;
    for (size_t i = 0; i < count && done; i++)
        done = routes_add(&routes, &list[i].prefix, list[i].egress);
    if (done) {
        struct engine *e = io_enter(self->io);
        struct routes old = e->routes;
        e->routes = routes;
        routes = old;
        io_leave(self->io);
    }
    free(routes.branches);
    free(list);
    return done ? none() : PyErr_NoMemory();
}

static bool parse_rule(PyObject *item, void *out) {
    struct rule *r = out;
    struct bytes destination, source;
    return PyArg_ParseTuple(item, "IIO&IO&Iiiiiii", &r->class_id, &r->egress, as_bytes,
                            &destination, &r->destination.bits, as_bytes, &source, &r->source.bits,
                            &r->protocol, r->port, r->port + 1, r->source_port, r->source_port + 1,
                            &r->dscp) &&
           r->class_id && fill_prefix(&r->destination, destination) &&
           fill_prefix(&r->source, source);
}

METHOD(set_rules) {
    size_t count;
    struct rule *rules = parse_list(args, sizeof *rules, parse_rule, &count);
    if (!rules)
        return NULL;
    struct engine *e = io_enter(self->io);
    struct rule *old = e->rules;
    e->rules = rules;
    e->rule_count = count;
    io_leave(self->io);
    free(old);
    return none();
}

METHOD(open_flow) {
    uint32_t class_id, egress;
    if (!PyArg_ParseTuple(args, "II", &class_id, &egress))
        return NULL;
    struct flow *f = flow_open(io_enter(self->io), class_id, egress);
    long number = f ? f->number : -1;
    io_leave(self->io);
    if (number < 0)
        return PyErr_Format(PyExc_OverflowError, "a node has at most %d flows", MAX_FLOWS);
    return PyLong_FromLong(number);
}

METHOD(close_flow) {
    long number;
    if (!PyArg_ParseTuple(args, "l", &number))
        return NULL;
    struct engine *e = io_enter(self->io);
    struct flow *f = flow_numbered(e, number);
    bool found = f;
    if (found)
        flow_close(e, f);
    io_leave(self->io);
    return none_if_found(found, "flow", number);
}

METHOD(set_paths) {
    long number;
    PyObject *list;
    uint32_t law, mtu;
    int sticky;
    struct bytes copies;
    if (!PyArg_ParseTuple(args, "lO!IpIO&", &number, &PyList_Type, &list, &law, &sticky, &mtu,
                          as_bytes, &copies))
        return NULL;
    if (PyList_Size(list) != MAX_PATHS || copies.size != MAX_PATHS)
        return invalid("number of paths");
    char *tags[MAX_PATHS];
    Py_ssize_t hops[MAX_PATHS];
    for (int slot = 0; slot < MAX_PATHS; slot++) {
        if (PyBytes_AsStringAndSize(PyList_GetItem(list, slot), &tags[slot], &hops[slot]))
            return NULL;
        if (hops[slot] > MAX_HOPS)
            return invalid("number of hops");
    }
    struct engine *e = io_enter(self->io);
    struct flow *f = flow_numbered(e, number);
    if (f) {
        f->law = law;
        f->mtu = mtu;
        f->sticky = sticky;
        for (int slot = 0; slot < MAX_PATHS; slot++) {
            flow_set_path(e, f, slot, (uint8_t *)tags[slot], hops[slot]);
            f->paths[slot].copies = copies.start[slot] & ~(1 << slot);
        }
        flow_changed(e, f);
    }
    io_leave(self->io);
    return none_if_found(f, "flow", number);
}

struct pace {
    long flow;
    double rates[MAX_PATHS], masses[MAX_PATHS];
    long long interval, lag;
    double reserve;
    unsigned char faded;
};

static bool parse_slots(PyObject *list, double *values, double most) {
    Py_ssize_t count = PyList_Size(list);
    for (Py_ssize_t i = 0; i < MIN(count, MAX_PATHS); i++) {
        values[i] = PyFloat_AsDouble(PyList_GetItem(list, i));
        if (!(values[i] >= 0 && values[i] < most))
            return false;
    }
    return count <= MAX_PATHS;
}

static bool parse_pace(PyObject *item, void *out) {
    struct pace *p = out;
    PyObject *rates, *masses;
    return PyArg_ParseTuple(item, "lO!O!LLdb", &p->flow, &PyList_Type, &rates, &PyList_Type, &masses,
                            &p->interval, &p->lag, &p->reserve, &p->faded) &&
           p->reserve >= 0 &&
           parse_slots(rates, p->rates, MOST_RATE) && parse_slots(masses, p->masses, HUGE_VAL);
}

METHOD(set_paces) {
    size_t count;
    struct pace *paces = parse_list(args, sizeof *paces, parse_pace, &count);
    if (!paces)
        return NULL;
    struct pace missing = {0};
    bool found = true;
    struct engine *e = io_enter(self->io);
    for (struct pace *p = paces; p < paces + count; p++) {
        struct flow *f = flow_numbered(e, p->flow);
        if (!f) {
            missing = *p;
            found = false;
            continue;
        }
        for (int slot = 0; slot < MAX_PATHS; slot++) {
            /* Below a byte a second, the time owed for one packet would be absurd. */
            f->paths[slot].rate = p->rates[slot] < 1 ? 0 : p->rates[slot];
            f->paths[slot].mass = (float)MIN(p->masses[slot], 1e30);
        }
        f->interval = MIN(MAX(p->interval, MS), IDLE_INTERVAL);
        f->lag = p->lag;
        f->reserve = p->reserve;
        f->faded = p->faded;
        flow_changed(e, f);
    }
    io_leave(self->io);
    free(paces);
    return none_if_found(found, "flow", missing.flow);
}

struct split {
    uint32_t destination;
    unsigned count;
    struct next_hop hops[MAX_LINKS];
};

static bool parse_split(PyObject *item, void *out) {
    struct split *s = out;
    PyObject *hops;
    if (!PyArg_ParseTuple(item, "IO!", &s->destination, &PyList_Type, &hops) ||
        PyList_Size(hops) > MAX_LINKS)
        return false;
    for (; s->count < PyList_Size(hops); s->count++) {
        struct next_hop *hop = &s->hops[s->count];
        if (!PyArg_ParseTuple(PyList_GetItem(hops, s->count), "bd", &hop->tag, &hop->share) ||
            !(hop->share >= 1e-12 && hop->share < 1e12))
            return false;
    }
    return true;
}

METHOD(set_splits) {
    size_t count;
    struct split *splits = parse_list(args, sizeof *splits, parse_split, &count);
    if (!splits)
        return NULL;
    bool done = true;
    struct engine *e = io_enter(self->io);
    for (struct split *s = splits; s < splits + count; s++)
        done &= routed_set(e, s->destination, s->hops, s->count);
    io_leave(self->io);
    free(splits);
    return done ? none() : PyErr_NoMemory();
}
