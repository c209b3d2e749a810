/* How long a routed flow's packets take. They spread over routes that no probe could sample
 * fairly, so each carries a stamp, and the egress tells every probe how much longer than it the
 * data took. The two clocks' offset cancels in that difference.
 */
#include "transit.h"

#include "wire.h"

#define QUIET (200 * MS) /* a slow flow keeps its last figure over gaps shorter than this */

static int since_base(const struct transit *t, uint16_t apparent) {
    return (uint16_t)(apparent - t->base + STAMP_BIAS) - STAMP_BIAS;
}

void transit_data(struct transit *t, const uint8_t *header, ns now) {
    uint16_t apparent = stamp(now) - get16(header + H_STAMP);
    if (!t->based)
        t->base = apparent;
    t->based = true;
    int delay = since_base(t, apparent);
    t->least = t->count ? MIN(t->least, delay) : delay;
    t->most = t->count ? MAX(t->most, delay) : delay;
    t->sum += delay;
    t->count++;
    t->last_data = now;
}

/* Writes the excess into the probe. Returns how far apart the data's delays lay. */
ns transit_probe(struct transit *t, uint8_t *probe, ns now) {
    uint16_t apparent = stamp(now) - get16(probe + H_STAMP);
    ns spread = t->count ? (ns)(t->most - t->least) * STAMP_UNIT : 0;
    if (t->count)
        t->excess = (int)(t->sum / t->count) - since_base(t, apparent);
    else if (now - t->last_data > QUIET)
        t->excess = 0;
    put16(probe + H_STAMP, MIN(MAX(t->excess + STAMP_BIAS, 0), UINT16_MAX));
    t->base = apparent;
    t->based = true;
    t->sum = t->count = 0;
    return spread;
}
