/* The Python type. Arguments are parsed before the lock is taken and results are built after it
 * is released, so that the packet thread never waits for the interpreter.
 *
 * One wheel serves Python 3.11 and later, whichever built it. So there are no '#' formats and no
 * Py_RETURN_NONE, for which later headers make code that is wrong on 3.11.
 */
#pragma once
#include <Python.h>
#include <errno.h>

#include "../io.h"

typedef struct {
    PyObject_HEAD
    struct io *io;
    PyObject *outputs; /* in virtual time */
} Core;

#define METHOD(name) PyObject *core_##name(Core *self, PyObject *args __attribute__((unused)))

#define METHODS(X)                                                                                 \
    /* thread.c */                                                                                 \
    X(start) X(stop) X(set_socket) X(add_catch_all) X(news) X(poke)                                \
    /* set.c */                                                                                    \
    X(set_coalescing) X(set_link) X(remove_link) X(set_cookie) X(set_laws) X(set_prices)           \
    X(set_routes) X(set_rules) X(open_flow) X(close_flow) X(set_paths) X(set_paces)                \
    X(set_splits) X(set_mtu) X(set_window)                                                         \
    /* crypto.c */                                                                                 \
    X(load_cipher) X(add_keys) X(origin)                                                           \
    /* get.c */                                                                                    \
    X(failure) X(activated) X(links) X(flows) X(drops) X(counters) X(echoes)                       \
    /* virtual.c */                                                                                \
    X(make_virtual) X(feed) X(advance)
#define DECLARE(name) METHOD(name);
METHODS(DECLARE)

static inline PyObject *none(void) { return Py_NewRef(Py_None); }

/* For "O&": borrows the contents of a bytes object. */
struct bytes {
    char *start;
    Py_ssize_t size;
};
static inline int as_bytes(PyObject *object, void *out) {
    struct bytes *bytes = out;
    return !PyBytes_AsStringAndSize(object, &bytes->start, &bytes->size);
}

/* None if the thing was found, else KeyError. */
static inline PyObject *none_if_found(bool found, const char *what, long number) {
    if (!found)
        return PyErr_Format(PyExc_KeyError, "no %s %ld", what, number);
    return none();
}

/* Append and release `item`, which may be NULL with an exception set. */
static inline bool append(PyObject *list, PyObject *item) {
    bool done = item && !PyList_Append(list, item);
    Py_XDECREF(item);
    return done;
}

/* None for 0, else OSError. */
static inline PyObject *none_or_errno(int error) {
    if ((errno = error))
        return PyErr_SetFromErrno(PyExc_OSError);
    return none();
}

static inline struct flow *flow_numbered(struct engine *e, long number) {
    return number >= 0 && number < MAX_FLOWS ? e->flows[number] : NULL;
}
