/* TCP acknowledgements that a later one makes needless. */
#pragma once
#include "packet.h"

bool ack_superseded(struct packet *earlier, struct packet *later);
