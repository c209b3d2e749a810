/* The packet thread. Stages: wait, read a batch from each ready descriptor, run, send. */
#define _GNU_SOURCE
#include "io.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

#include "admit.h"
#include "control.h"
#include "engine.h"
#include "ip.h"
#include "keys.h"
#include "link.h"
#include "origin.h"
#include "segment.h"
#include "sink.h"
#include "udp.h"
#include "wire.h"

#define FRAME (65536 + 64)
#define MESSAGES 32
#define TUN_READS 128
#define TUN_BYTES (256 * 1024) /* a batch stays within the cache */
#define LONG_SLEEP (100 * US)  /* after such a sleep, one packet is all that is likely to wait */
#define NICENESS (-10)

/* What epoll reports: a link's tag, or one of these. */
enum { WAKE = TAG_VALUES, ALARM, TUN, FROM_PYTHON, CATCH_ALL };

struct buffers {
    struct mmsghdr messages[MESSAGES];
    struct iovec places[MESSAGES];
    struct sockaddr_storage senders[MESSAGES];
    _Alignas(struct cmsghdr) char options[MESSAGES][ANCILLARY];
    uint8_t frames[MESSAGES][FRAME];
};

static struct io *io_of(struct engine *e) { return OWNER(e, struct io, engine); }

static ns read_clock(clockid_t clock) {
    struct timespec t;
    clock_gettime(clock, &t);
    return t.tv_sec * SECOND + t.tv_nsec;
}

/* The engine shares Python's clock, which stops while the host is suspended. Keys age on. */
static void update_time(struct io *io) {
    struct engine *e = &io->engine;
    ns since_boot = read_clock(CLOCK_BOOTTIME); /* first, so that a delay here is no suspension */
    e->now = read_clock(CLOCK_MONOTONIC);
    ns missed = since_boot - e->now - io->suspended;
    if (missed < MS)
        return;
    io->suspended += missed;
    for (unsigned tag = 0; tag < MAX_LINKS; tag++)
        if (e->links[tag])
            keys_age(e, &e->links[tag]->keys, missed);
}

/* Sending */

static bool write_tun(struct engine *e, const struct iovec *parts, int count) {
    return writev(io_of(e)->tun, parts, count) >= 0;
}

static bool pass_control(struct engine *e, uint8_t tag, const uint8_t *message, size_t length) {
    struct iovec parts[] = {{&tag, 1}, {(void *)message, length}};
    struct msghdr m = {.msg_iov = parts, .msg_iovlen = 2};
    return sendmsg(io_of(e)->control, &m, MSG_DONTWAIT | MSG_NOSIGNAL) >= 0;
}

/* A counter and not a message, since no backlog can keep it out. */
static void notify(struct engine *e) { eventfd_write(io_of(e)->news, 1); }

static const struct sink SYSTEM = {udp_send, write_tun, pass_control, notify};

/* Receiving */

static int receive(struct io *io, int socket) {
    struct buffers *b = io->buffers;
    for (int i = 0; i < MESSAGES; i++) {
        b->messages[i].msg_hdr.msg_controllen = sizeof b->options[0];
        b->messages[i].msg_hdr.msg_namelen = sizeof b->senders[0];
    }
    return recvmmsg(socket, b->messages, MESSAGES, MSG_DONTWAIT, NULL);
}

/* A catch-all has no link. */
static void read_socket(struct io *io, int descriptor, struct link *l) {
    int count = receive(io, descriptor);
    if (l && count < 0 && errno != EAGAIN && errno != EMSGSIZE)
        l->socket.error = errno; /* what ICMP said of an earlier send */
    for (int i = 0; i < count; i++) {
        struct mmsghdr *m = &io->buffers->messages[i];
        int length = m->msg_len, size = length, offset = 0, traffic_class = 0;
        struct origin origin = {0};
        udp_read_options(&m->msg_hdr, &size, &traffic_class, &origin);
        do
            admit(&io->engine, l, io->buffers->frames[i] + offset, MIN(size, length - offset),
                  traffic_class & ECN_BITS, &origin);
        while (size > 0 && (offset += size) < length);
        if (length > size && i % 4 == 3) /* pass large batches on while they are in the cache */
            engine_run(&io->engine);
    }
}

static void read_tun(struct io *io, int reads) {
    for (size_t bytes = 0; reads-- && bytes < TUN_BYTES;) {
        ssize_t length = read(io->tun, io->buffers->frames[0], FRAME);
        if (length < 0 && errno == EBADFD) {
            io->failure = errno;
            epoll_ctl(io->poll, EPOLL_CTL_DEL, io->tun, NULL);
            sink_notify(&io->engine);
        }
        if (length <= 0)
            return;
        segment_input(&io->engine, io->buffers->frames[0], length);
        bytes += length;
    }
}

static void read_ready(struct io *io, uint32_t source, bool slept) {
    struct engine *e = &io->engine;
    eventfd_t ignored;
    if (source == ALARM)
        return;
    if (source == WAKE) {
        eventfd_read(io->wake, &ignored);
    } else if (source == TUN) {
        read_tun(io, slept ? 1 : TUN_READS);
    } else if (source == FROM_PYTHON) {
        for (int i = 0, count = receive(io, io->control); i < count; i++)
            control_send(e, io->buffers->frames[i], io->buffers->messages[i].msg_len);
    } else if (source >= CATCH_ALL) {
        read_socket(io, io->catch_alls[source - CATCH_ALL], NULL);
    } else if (e->links[source] && e->links[source]->socket.descriptor >= 0) {
        read_socket(io, e->links[source]->socket.descriptor, e->links[source]);
    }
}

/* The thread */

/* A timeout on the wait itself would start and cancel a kernel timer for every packet, which is
 * slow in a virtual machine. The alarm is touched only when the deadline moves.
 */
static int wait_until(struct io *io, struct epoll_event *events, int most, ns deadline, ns now) {
    if (deadline > now && deadline != io->alarm_at) {
        struct itimerspec at = {.it_value = {deadline / SECOND, deadline % SECOND}};
        timerfd_settime(io->alarm, TFD_TIMER_ABSTIME, &at, NULL); /* also clears an expiry */
        io->alarm_at = deadline;
    }
    return epoll_wait(io->poll, events, most, deadline > now ? -1 : 0);
}

/* A mutex is not fair: without the turnstile, a saturated thread would keep Python out. */
static void lock(struct io *io) {
    pthread_mutex_lock(&io->turnstile);
    pthread_mutex_lock(&io->lock);
    pthread_mutex_unlock(&io->turnstile);
    if (!io->collector)
        update_time(io);
}

static void *work(void *argument) {
    struct io *io = argument;
    struct engine *e = &io->engine;
    pthread_setname_np(pthread_self(), "mpathd-engine");
    /* Only this thread, and only where allowed: pacing and liveness suffer most from waiting. */
    setpriority(PRIO_PROCESS, (id_t)syscall(SYS_gettid), NICENESS);
    lock(io);
    while (!io->stopping) {
        struct epoll_event events[64];
        ns from = read_clock(CLOCK_MONOTONIC);
        ns deadline = io->sleeps_until = MIN(engine_deadline(e), from + 60 * SECOND);
        pthread_mutex_unlock(&io->lock);
        int count = wait_until(io, events, 64, deadline, from);
        lock(io);
        for (int i = 0; i < count; i++)
            read_ready(io, events[i].data.u32, e->now - from > LONG_SLEEP);
        engine_run(e);
        io->iterations++;
    }
    pthread_mutex_unlock(&io->lock);
    return NULL;
}

struct engine *io_enter(struct io *io) {
    lock(io);
    return &io->engine;
}

void io_leave(struct io *io) {
    bool sooner = io->running && engine_deadline(&io->engine) < io->sleeps_until;
    if (sooner)
        io->sleeps_until = 0;
    pthread_mutex_unlock(&io->lock);
    if (sooner)
        eventfd_write(io->wake, 1);
}

uint64_t io_poke(struct io *io) {
    lock(io);
    uint64_t iterations = io->iterations;
    pthread_mutex_unlock(&io->lock);
    eventfd_write(io->wake, 1);
    return iterations;
}

/* Descriptors */

/* Closing alone would leave it watched, while Python holds another descriptor for it. */
static void release(struct io *io, int *descriptor) {
    if (*descriptor >= 0) {
        epoll_ctl(io->poll, EPOLL_CTL_DEL, *descriptor, NULL);
        close(*descriptor);
    }
    *descriptor = -1;
}

static int adopt(struct io *io, int *place, int descriptor, uint32_t source) {
    release(io, place);
    struct epoll_event event = {EPOLLIN, {.u32 = source}};
    if ((*place = fcntl(descriptor, F_DUPFD_CLOEXEC, 3)) >= 0 &&
        !fcntl(*place, F_SETFL, fcntl(*place, F_GETFL) | O_NONBLOCK) &&
        !epoll_ctl(io->poll, EPOLL_CTL_ADD, *place, &event))
        return 0;
    int error = errno;
    release(io, place);
    return error;
}

static int adopt_new(struct io *io, int *place, int descriptor, uint32_t source) {
    if (descriptor < 0)
        return errno;
    int error = adopt(io, place, descriptor, source);
    close(descriptor);
    return error;
}

int io_set_socket(struct io *io, struct link *l, int descriptor, bool offloads) {
    l->socket.error = 0;
    l->keys.origin = (struct origin){0}; /* so that Python hears again where the peer is */
    l->socket.gso = l->socket.gro = false;
    release(io, &l->socket.descriptor);
    if (descriptor < 0)
        return 0;
    int error = adopt(io, &l->socket.descriptor, descriptor, l->tag);
    if (!error)
        udp_configure(l, offloads);
    return error;
}

int io_add_catch_all(struct io *io, int descriptor) {
    int i = io->catch_alls[0] >= 0;
    udp_ask_for_origins(descriptor);
    return adopt(io, &io->catch_alls[i], descriptor, CATCH_ALL + i);
}

int io_init(struct io *io, uint32_t node, uint64_t seed) {
    engine_init(&io->engine, node, seed);
    pthread_mutex_init(&io->lock, NULL);
    pthread_mutex_init(&io->turnstile, NULL);
    io->wake = io->alarm = io->news = io->tun = io->control = -1;
    io->catch_alls[0] = io->catch_alls[1] = -1;
    io->poll = epoll_create1(EPOLL_CLOEXEC);
    if (io->poll < 0 || (io->news = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0)
        return errno;
    return 0;
}

int io_start(struct io *io, int tun, int control) {
    if (io->buffers || io->collector)
        return EALREADY;
    struct buffers *b = io->buffers = calloc(1, sizeof *b);
    if (!b)
        return ENOMEM;
    for (int i = 0; i < MESSAGES; i++) {
        b->places[i] = (struct iovec){b->frames[i], FRAME};
        b->messages[i].msg_hdr = (struct msghdr){.msg_name = &b->senders[i],
                                                 .msg_iov = &b->places[i],
                                                 .msg_iovlen = 1,
                                                 .msg_control = b->options[i]};
    }
    int error;
    if ((error = adopt_new(io, &io->wake, eventfd(0, EFD_CLOEXEC), WAKE)) ||
        (error = adopt_new(io, &io->alarm, timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC), ALARM)) ||
        (error = adopt(io, &io->tun, tun, TUN)) ||
        (error = adopt(io, &io->control, control, FROM_PYTHON)))
        return error;
    io->engine.sink = &SYSTEM;
    sigset_t all, before; /* signals are for Python's thread */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    error = pthread_create(&io->thread, NULL, work, io);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    io->running = !error;
    return error;
}

void io_stop(struct io *io) {
    if (io->running) {
        lock(io);
        io->stopping = true;
        pthread_mutex_unlock(&io->lock);
        eventfd_write(io->wake, 1);
        pthread_join(io->thread, NULL);
        io->running = false;
    }
    for (unsigned tag = 0; tag < MAX_LINKS; tag++)
        if (io->engine.links[tag])
            release(io, &io->engine.links[tag]->socket.descriptor);
    int *own[] = {&io->wake, &io->alarm, &io->news, &io->tun, &io->control,
                  io->catch_alls, io->catch_alls + 1, &io->poll};
    for (size_t i = 0; i < sizeof own / sizeof *own; i++)
        release(io, own[i]);
}

void io_destroy(struct io *io) {
    io_stop(io);
    engine_destroy(&io->engine);
    free(io->buffers);
}
