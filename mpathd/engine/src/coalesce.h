/* The way out to the TUN. */
#pragma once

struct engine;

void coalesce_output(struct engine *);
