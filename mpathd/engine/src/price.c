/* The longest feedback lag among the flows that pay a link's prices. */
#include "price.h"

#include "sink.h"

#define LONGEST_TIME 60.0f /* seconds; bounds what a probe may claim */

ns price_lag(const struct engine *e, const struct prices *p) {
    ns age = e->now - p->lag_since;
    return age < SECOND ? MAX(p->lag[0], p->lag[1]) : age < 2 * SECOND ? p->lag[0] : 0;
}

void price_record_lag(struct engine *e, struct prices *p, float lag) {
    if (!(lag > 0 && lag < LONGEST_TIME)) /* written so that NaN fails too */
        return;
    if (!price_lag(e, p))
        sink_notify(e); /* Python ticks slowly while no flow waits for this link's price */
    if (e->now - p->lag_since >= SECOND) {
        p->lag[1] = e->now - p->lag_since < 2 * SECOND ? p->lag[0] : 0;
        p->lag[0] = 0;
        p->lag_since = e->now;
    }
    p->lag[0] = MAX(p->lag[0], (ns)(lag * SECOND));
}
