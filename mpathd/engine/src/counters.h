/* What the engine counts. Python sees each count under its name here. */
#pragma once
#include <stdint.h>

#define DROP_REASONS(X)                                                                            \
    X(malformed) X(version) X(cookie) X(stranger) X(control_flood) X(no_route) X(no_flow)          \
    X(flow_queue) X(flow_delay) X(flow_closed) X(no_link) X(link_down) X(link_queue)               \
    X(emulated_loss) X(too_big) X(send_failed) X(duplicate) X(too_late) X(tun_write)               \
    X(no_memory) X(no_next_hop) X(hop_limit) X(fragment) X(underlay_congestion)                    \
    X(unencrypted) X(unknown_key) X(forged) X(replayed) X(no_key) X(handshake_flood)               \
    X(superseded_ack)
#define COUNTERS(X)                                                                                \
    X(tun_in_packets) X(tun_in_bytes) X(tun_out_packets) X(tun_out_bytes) X(reorder_held)          \
    X(reorder_lost) X(reorder_expired) X(reorder_late) X(spare_copies)
#define FIELD(name) uint64_t name;

struct drops {
    DROP_REASONS(FIELD)
};
struct counters {
    COUNTERS(FIELD)
};
