/* The Python binding. Times are nanoseconds, except in a trace's steps.
 *
 * One wheel serves Python 3.11 and later, so there are no '#' formats and no Py_RETURN_NONE.
 */
#include <Python.h>
#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "pump.h"

typedef struct {
    PyObject_HEAD
    struct way way;
} Way;

static PyObject *way_type;

static PyObject *none(void) { return Py_BuildValue(""); }

static PyObject *refuse(const char *message) {
    PyErr_SetString(PyExc_ValueError, message);
    return NULL;
}

/* `packed` has three doubles for each step: its end, its rate and its delay. */
static bool unpack_steps(PyObject *packed, struct conditions *is) {
    double row[3];
    is->step_count = PyBytes_Size(packed) / sizeof row;
    if (!(is->steps = calloc(is->step_count + 1, sizeof *is->steps)))
        return PyErr_NoMemory();
    for (size_t i = 0; i < is->step_count; i++) {
        memcpy(row, PyBytes_AsString(packed) + i * sizeof row, sizeof row);
        is->steps[i] = (struct step){llround(row[0] * SECOND), llround(row[2] * SECOND), row[1]};
        if (is->steps[i].end <= (i ? is->steps[i - 1].end : 0)) {
            free(is->steps);
            return refuse("each step must end after the one before");
        }
    }
    return true;
}

static PyObject *new_way(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    static char *names[] = {"rate",        "steps", "delay",  "jitter", "jitter_period", "stall",
                            "stall_every", "loss",  "buffer", "mtu",    "seed",          NULL};
    struct conditions is = {0};
    PyObject *packed;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "dSLLLLLdnnK", names, &is.rate, &packed,
                                     &is.delay, &is.jitter, &is.jitter_period, &is.stall,
                                     &is.stall_every, &is.loss, &is.buffer, &is.mtu, &is.seed))
        return NULL;
    if (is.stall < 0 || (is.stall && is.stall >= is.stall_every))
        return refuse("a stall must be shorter than its period");
    if (!unpack_steps(packed, &is))
        return NULL;
    Way *self = (Way *)PyType_GenericAlloc(type, 0);
    if (self)
        way_init(&self->way, &is);
    else
        free(is.steps);
    return (PyObject *)self;
}

static void free_way(Way *self) {
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    way_destroy(&self->way);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *begin(Way *self, PyObject *args) {
    long long now;
    if (!PyArg_ParseTuple(args, "L", &now))
        return NULL;
    way_begin(&self->way, now);
    return none();
}

static PyObject *set_rate(Way *self, PyObject *args) {
    long long now;
    double rate;
    if (!PyArg_ParseTuple(args, "Ld", &now, &rate))
        return NULL;
    way_set_rate(&self->way, now, rate);
    return none();
}

static PyObject *put(Way *self, PyObject *args) {
    long long now;
    PyObject *packet;
    if (!PyArg_ParseTuple(args, "LS", &now, &packet))
        return NULL;
    way_put(&self->way, now, PyBytes_AsString(packet), PyBytes_Size(packet));
    return none();
}

static PyObject *take(Way *self, PyObject *args) {
    long long now;
    if (!PyArg_ParseTuple(args, "L", &now))
        return NULL;
    struct packet *p = way_take(&self->way, now);
    PyObject *packet = p ? PyBytes_FromStringAndSize((char *)p->bytes, p->size) : none();
    free(p);
    return packet;
}

static PyObject *due(Way *self, PyObject *args __attribute__((unused))) {
    ns time = way_due(&self->way);
    return time == NEVER ? none() : PyLong_FromLongLong(time);
}

static PyObject *counters(Way *self, PyObject *args) {
    long long now;
    if (!PyArg_ParseTuple(args, "L", &now))
        return NULL;
    way_advance(&self->way, now);
    const struct counters *c = &self->way.count;
    return Py_BuildValue("KKKKKd", c->sent_bytes, c->sent, c->overflowed, c->lost, c->too_big,
                         c->waited);
}

/* Keeps the interpreter's lock, since the ways have none of their own. */
static PyObject *run_pump(PyObject *module __attribute__((unused)), PyObject *args) {
    PyObject *list;
    int control;
    if (!PyArg_ParseTuple(args, "O!i", &PyList_Type, &list, &control))
        return NULL;
    size_t count = PyList_Size(list);
    struct route *routes = calloc(count + 1, sizeof *routes);
    if (!routes)
        return PyErr_NoMemory();
    for (size_t i = 0; i < count; i++) {
        Way *way;
        if (!PyArg_ParseTuple(PyList_GetItem(list, i), "O!ii", way_type, &way, &routes[i].from,
                              &routes[i].to)) {
            free(routes);
            return NULL;
        }
        routes[i].way = &way->way;
    }
    int error = pump(routes, count, control);
    free(routes);
    errno = error;
    return error ? PyErr_SetFromErrno(PyExc_OSError) : none();
}

#define ENTRY(name) {#name, (PyCFunction)name, METH_VARARGS, NULL}
static PyMethodDef methods[] = {ENTRY(begin), ENTRY(set_rate), ENTRY(put), ENTRY(take),
                                ENTRY(due),   ENTRY(counters), {0}};
static PyType_Slot slots[] = {
    {Py_tp_new, new_way}, {Py_tp_dealloc, free_way}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {
    "mpathd.lab.emulator._emulator.Way", sizeof(Way), 0, Py_TPFLAGS_DEFAULT, slots};
static PyMethodDef functions[] = {{"pump", run_pump, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_emulator", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__emulator(void) {
    PyObject *module = PyModule_Create(&definition);
    way_type = PyType_FromSpec(&spec);
    if (!module || !way_type || PyModule_AddObjectRef(module, "Way", way_type))
        Py_CLEAR(module);
    return module;
}
