/* The module and its type. */
#include "module.h"

#include <linux/if_tun.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

static PyObject *core_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    (void)keywords;
    unsigned node;
    unsigned long long seed;
    if (!PyArg_ParseTuple(args, "IK", &node, &seed))
        return NULL;
    Core *self = (Core *)PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    self->io = calloc(1, sizeof *self->io);
    int error = self->io ? io_init(self->io, node, seed) : ENOMEM;
    if (error) {
        Py_DECREF(self);
        return none_or_errno(error);
    }
    return (PyObject *)self;
}

static void core_free(Core *self) {
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    if (self->io)
        io_destroy(self->io);
    free(self->io);
    Py_XDECREF(self->outputs);
    PyObject_Free(self);
    Py_DECREF(type);
}

#define ENTRY(name) {#name, (PyCFunction)core_##name, METH_VARARGS, NULL},
static PyMethodDef methods[] = {METHODS(ENTRY){0}};
static PyType_Slot slots[] = {
    {Py_tp_new, core_new}, {Py_tp_dealloc, core_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {
    "mpathd.engine._engine.Core", sizeof(Core), 0, Py_TPFLAGS_DEFAULT, slots};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_engine", .m_size = -1};

/* Numbers that differ between architectures, and that Python's own modules lack. */
static bool add_kernel_constants(PyObject *module) {
#define ADD(name) !PyModule_AddIntConstant(module, #name, (long)(name))
    return ADD(TUNSETIFF) && ADD(TUNSETOFFLOAD) && ADD(SO_SNDBUFFORCE) && ADD(SO_RCVBUFFORCE);
}

PyMODINIT_FUNC PyInit__engine(void) {
    PyObject *module = PyModule_Create(&definition), *type = PyType_FromSpec(&spec);
    if (!module || !type || PyModule_AddObjectRef(module, "Core", type) ||
        !add_kernel_constants(module))
        Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
