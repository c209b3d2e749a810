/* A link's record in a probe: its utilisation and loss over about one tick, and its prices. */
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

void meter_record(struct engine *e, struct link *l, uint8_t *probe, ns waited, bool congested) {
    uint8_t *body = probe + header_size(probe[H_HOPS]);
    uint8_t *record = body + PROBE_BODY + probe[H_HOP] * RECORD;
    meter_update(e, l);
    price_record_lag(e, &l->prices, get_float(body + P_LAG));
    put_float(record + R_CAPACITY, 8 * l->set.capacity);
    put_float(record + R_UTILISATION, l->meter.utilisation);
    put_float(record + R_DELAY, (float)waited / SECOND);
    put_float(record + R_LOSS, l->meter.loss);
    record[R_CONGESTED] = congested;
    uint32_t law = get32(body + P_LAW);
    for (unsigned slot = 0; law && slot < PRICE_SLOTS; slot++) {
        if (e->laws[slot] != law)
            continue;
        put_float(record + R_PRICE, l->prices.values[slot][0]);
        put_float(record + R_EXTRA, l->prices.values[slot][1]);
        float mass_seconds = get_float(body + P_MASS_SECONDS);
        if (mass_seconds > 0 && mass_seconds < 1e30f)
            l->count.masses[slot] += mass_seconds;
    }
}
