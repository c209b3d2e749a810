"""The parameters of `pool`, and the constants that both of its halves use."""

from pydantic import Field

from mpathd.controllers.interface import HOP_PENALTY, TICK, Number, Parameters

SLACK = 2.5 * TICK  # what sampling at the link and at the ingress adds to a feedback loop
UNDERUSED = 0.8  # a link that is used less than this has room to spare
AT_LIMIT = 0.999  # a rate this close to a bound counts as having reached it


class PoolParams(Parameters):
    headroom: Number = Field(
        0.01, ge=0, le=0.5, description="The fraction of each link's capacity left unused."
    )
    hop_penalty: Number = Field(
        HOP_PENALTY, ge=0, le=0.5, description="An extra hop's cost, as a fraction of the price."
    )
    rate_gain: Number = Field(
        0.34, ge=0.01, le=1, description="The gain of a path's rate, per feedback loop."
    )
    price_gain: Number = Field(
        0.72, ge=0.01, le=1, description="The integral gain of a link's price, per feedback loop."
    )
    damping: Number = Field(
        1.85, ge=0.1, le=5, description="The proportional gain of a link's price."
    )
