/* The engine with its thread and descriptors. Functions that return int give an errno, or 0. */
#pragma once
#include <pthread.h>

#include "engine.h"

struct link;

struct io {
    struct engine engine;
    pthread_mutex_t lock, turnstile;
    pthread_t thread;
    bool running, stopping;
    void *collector; /* in virtual time, where the output goes */
    int poll, wake, alarm, news, tun, control, catch_alls[2], failure;
    uint64_t iterations; /* of the thread's loop */
    ns alarm_at, sleeps_until;
    ns suspended; /* how long the host has been, in all */
    struct buffers *buffers;
};

int io_init(struct io *, uint32_t node, uint64_t seed);
int io_start(struct io *, int tun, int control);
void io_stop(struct io *);
void io_destroy(struct io *);

/* Python touches the engine only between these two. */
struct engine *io_enter(struct io *);
void io_leave(struct io *);

/* Wakes the thread, and returns its iterations so far. If it is alive, the count soon rises. */
uint64_t io_poke(struct io *);

int io_set_socket(struct io *, struct link *, int descriptor, bool offloads);
int io_add_catch_all(struct io *, int descriptor);
