/* The system calls on a link's socket. Stages: gather packets of one size, add options, send. */
#define _GNU_SOURCE
#include "udp.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <sys/socket.h>

#include "engine.h"
#include "link.h"
#include "origin.h"
#include "packet.h"
#include "wire.h"

/* Linux 4.18 and 5.0 have these, but glibc's headers only from 2.29 and 2.30 on. */
#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103
#endif
#ifndef UDP_GRO
#define UDP_GRO 104
#endif

/* The kernel's limits on one UDP_SEGMENT send. */
#define GSO_SEGMENTS 64
#define GSO_BYTES 65507

#define SEND_PARTS 1024

struct batch {
    struct mmsghdr messages[GSO_SEGMENTS];
    _Alignas(struct cmsghdr) char options[GSO_SEGMENTS][ANCILLARY];
    struct iovec parts[SEND_PARTS];
    unsigned count;
};

static void add_option(struct msghdr *m, int level, int type, const void *value, size_t size) {
    struct cmsghdr *option =
        memset((char *)m->msg_control + m->msg_controllen, 0, CMSG_SPACE(size));
    option->cmsg_level = level;
    option->cmsg_type = type;
    option->cmsg_len = CMSG_LEN(size);
    memcpy(CMSG_DATA(option), value, size);
    m->msg_controllen += CMSG_SPACE(size);
}

static bool may_follow(struct packet *first, struct packet *p) {
    return p && p->length <= first->length && p->traffic_class == first->traffic_class &&
           !first->no_gso && !p->no_gso;
}

/* Each message is a run of packets of one size, of which the last may be shorter. */
static struct packet *gather(struct batch *b, const struct link *l, struct packet *p) {
    unsigned used = 0;
    for (b->count = 0; p && b->count < GSO_SEGMENTS && used < SEND_PARTS; b->count++) {
        struct msghdr *m = &b->messages[b->count].msg_hdr;
        *m = (struct msghdr){.msg_iov = b->parts + used, .msg_control = b->options[b->count]};
        struct packet *first = p;
        uint16_t size = p->length;
        for (bool more = true; more;) {
            b->parts[used++] = (struct iovec){data(p), p->length};
            m->msg_iovlen++;
            more = l->socket.gso && p->length == size && m->msg_iovlen < GSO_SEGMENTS &&
                   (m->msg_iovlen + 1) * size <= GSO_BYTES - 20 && used < SEND_PARTS;
            p = p->next;
            more = more && may_follow(first, p);
        }
        int class = first->traffic_class;
        if (class)
            add_option(m, l->set.ipv6 ? SOL_IPV6 : SOL_IP, l->set.ipv6 ? IPV6_TCLASS : IP_TOS,
                       &class, sizeof class);
        if (m->msg_iovlen > 1) /* last, for send_singly to cut off */
            add_option(m, SOL_UDP, UDP_SEGMENT, &size, sizeof size);
    }
    return p;
}

static void send_failed(struct engine *e, struct link *l, int error, unsigned packets) {
    *(error == EMSGSIZE ? &e->drops.too_big : &e->drops.send_failed) += packets;
    l->count.drops += packets;
    if (error != EMSGSIZE && error != EAGAIN && error != ENOBUFS)
        l->socket.error = error;
}

static void send_singly(struct engine *e, struct link *l, const struct msghdr *m) {
    struct msghdr one = {.msg_iov = m->msg_iov, .msg_iovlen = 1, .msg_control = m->msg_control};
    one.msg_controllen = m->msg_controllen - CMSG_SPACE(sizeof(uint16_t));
    for (; one.msg_iov < m->msg_iov + m->msg_iovlen; one.msg_iov++)
        if (sendmsg(l->socket.descriptor, &one, MSG_DONTWAIT) < 0)
            send_failed(e, l, errno, 1);
}

void udp_send(struct engine *e, struct link *l, struct packet *p) {
    int descriptor = l->socket.descriptor;
    struct batch b;
    while (p) {
        p = gather(&b, l, p);
        for (unsigned done = 0; done < b.count;) {
            int sent = sendmmsg(descriptor, b.messages + done, b.count - done, MSG_DONTWAIT);
            if (sent > 0) {
                done += sent;
                if (l->heartbeat.hears)
                    l->socket.error = 0;
                continue;
            }
            const struct msghdr *m = &b.messages[done++].msg_hdr;
            /* EIO: the device cannot checksum, or the route is under IPsec. The other two:
             * a segment exceeds the MTU, which the shorter last one may not.
             */
            if (m->msg_iovlen > 1 && (errno == EIO || errno == EINVAL || errno == EMSGSIZE)) {
                l->socket.gso &= errno != EIO;
                send_singly(e, l, m);
            } else {
                send_failed(e, l, descriptor < 0 ? ENOTCONN : errno, m->msg_iovlen);
            }
        }
    }
}

static void map_ipv4(uint8_t mapped[16], const void *address) {
    mapped[10] = mapped[11] = 0xff;
    memcpy(mapped + 12, address, 4);
}

void udp_read_options(struct msghdr *m, int *segment_size, int *traffic_class,
                      struct origin *origin) {
    const struct sockaddr_in *v4 = m->msg_name;
    const struct sockaddr_in6 *v6 = m->msg_name;
    if (v4->sin_family == AF_INET) {
        map_ipv4(origin->remote, &v4->sin_addr);
        memcpy(origin->port, &v4->sin_port, 2);
    } else {
        memcpy(origin->remote, &v6->sin6_addr, 16);
        memcpy(origin->port, &v6->sin6_port, 2);
    }
    for (struct cmsghdr *option = CMSG_FIRSTHDR(m); option; option = CMSG_NXTHDR(m, option)) {
        if (option->cmsg_level == SOL_UDP && option->cmsg_type == UDP_GRO)
            memcpy(segment_size, CMSG_DATA(option), sizeof(int));
        else if (option->cmsg_level == SOL_IPV6 && option->cmsg_type == IPV6_TCLASS)
            memcpy(traffic_class, CMSG_DATA(option), sizeof(int));
        else if (option->cmsg_level == SOL_IP && option->cmsg_type == IP_TOS)
            *traffic_class = *CMSG_DATA(option);
        else if (option->cmsg_level == SOL_IP && option->cmsg_type == IP_PKTINFO)
            map_ipv4(origin->local, CMSG_DATA(option) + offsetof(struct in_pktinfo, ipi_addr));
        else if (option->cmsg_level == SOL_IPV6 && option->cmsg_type == IPV6_PKTINFO)
            memcpy(origin->local, CMSG_DATA(option), 16);
    }
}

/* The option of the other family fails, or has no effect. */
void udp_ask_for_origins(int descriptor) {
    int yes = 1;
    setsockopt(descriptor, SOL_IP, IP_PKTINFO, &yes, sizeof yes);
    setsockopt(descriptor, SOL_IPV6, IPV6_RECVPKTINFO, &yes, sizeof yes);
}

void udp_configure(struct link *l, bool offloads) {
    int descriptor = l->socket.descriptor, off = 0, on = offloads, yes = 1;
    setsockopt(descriptor, l->set.ipv6 ? SOL_IPV6 : SOL_IP,
               l->set.ipv6 ? IPV6_RECVTCLASS : IP_RECVTOS, &yes, sizeof yes);
    if (l->set.encrypt)
        udp_ask_for_origins(descriptor);
    l->socket.gso = offloads && !setsockopt(descriptor, SOL_UDP, UDP_SEGMENT, &off, sizeof off);
    l->socket.gro = !setsockopt(descriptor, SOL_UDP, UDP_GRO, &on, sizeof on) && offloads;
}
