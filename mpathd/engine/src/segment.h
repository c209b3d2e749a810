/* The way in from the TUN. */
#pragma once
#include "base.h"

struct engine;

void segment_input(struct engine *, const uint8_t *frame, size_t length);
