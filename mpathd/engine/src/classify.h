/* The rules that put a packet in a class, and so in a flow. */
#pragma once
#include "routes.h"

struct engine;
struct flow;
struct ip;

struct rule {
    uint32_t class_id, egress;
    struct prefix destination, source;
    int protocol, port[2], source_port[2], dscp; /* -1 matches anything */
};

struct flow *classify(struct engine *, const struct ip *);
