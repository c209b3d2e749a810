/* Utilisation and loss, over a window of about one tick. */
#include "meter.h"

#include "engine.h"
#include "link.h"

#define METER_WINDOW (18 * MS)

void meter_update(const struct engine *e, struct link *l) {
    ns elapsed = e->now - l->meter.since;
    if (elapsed < METER_WINDOW)
        return;
    double arrived = l->count.arrived - l->meter.arrived;
    l->meter.utilisation = arrived * SECOND / elapsed / l->set.capacity;
    l->meter.loss = arrived ? MIN((l->count.dropped - l->meter.dropped) / arrived, 1) : 0;
    l->meter.since = e->now;
    l->meter.arrived = l->count.arrived;
    l->meter.dropped = l->count.dropped;
}
