#define _GNU_SOURCE
#include "pump.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

/* A wake-up for each packet of a fast link would take the CPU from what is being measured. */
#define SHORTEST_SLEEP (SECOND / 5000)
#define BATCH 64 /* so that a flood in one direction does not hold up the others */
#define LARGEST_PACKET 65536

static ns monotonic(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * SECOND + now.tv_nsec;
}

static void collect(const struct route *route, struct pollfd *watch, ns now) {
    unsigned char bytes[LARGEST_PACKET];
    for (int i = 0; i < BATCH; i++) {
        ssize_t size = read(route->from, bytes, sizeof bytes);
        if (size <= 0) {
            /* A device that someone has deleted would be ready for ever. */
            if (size == 0 || (errno != EAGAIN && errno != EINTR))
                watch->fd = -1;
            return;
        }
        way_put(route->way, now, bytes, size);
    }
}

static void deliver(const struct route *route, ns now) {
    struct packet *p;
    while ((p = way_take(route->way, now))) {
        /* A device that is down refuses the packet, which is then lost as it should be. */
        ssize_t written __attribute__((unused)) = write(route->to, p->bytes, p->size);
        free(p);
    }
}

static int await(struct pollfd *watches, size_t count, ns due) {
    ns left = due - monotonic();
    if (left < SHORTEST_SLEEP)
        left = left > 0 ? SHORTEST_SLEEP : 0;
    struct timespec timeout = {left / SECOND, left % SECOND};
    return ppoll(watches, count, due == NEVER ? NULL : &timeout, NULL) < 0 ? errno : 0;
}

int pump(const struct route *routes, size_t count, int control) {
    struct pollfd *watches = calloc(count + 1, sizeof *watches);
    if (!watches)
        return ENOMEM;
    for (size_t i = 0; i <= count; i++)
        watches[i] = (struct pollfd){i < count ? routes[i].from : control, POLLIN, 0};
    int error = 0;
    while (!watches[count].revents && (!error || error == EINTR)) {
        ns due = NEVER;
        for (size_t i = 0; i < count; i++) {
            ns next = way_due(routes[i].way);
            due = next < due ? next : due;
        }
        error = await(watches, count + 1, due);
        for (size_t i = 0; i < count; i++) {
            ns now = monotonic();
            if (watches[i].revents)
                collect(&routes[i], &watches[i], now);
            deliver(&routes[i], now);
        }
    }
    free(watches);
    return error == EINTR ? 0 : error;
}
