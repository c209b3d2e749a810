"""Multipath AIMD with the "primary path first" correction: section 4.2 of Wang et al.

The paper numbers its paths, and every source knows the numbers. Here ingresses have only the
topology in common, so a routing vector lists the links, as [from, to], to which a flow sends
secondary traffic. A flow's primary path is in use by another if a vector has its narrowest link.
"""

from collections.abc import Sequence
from itertools import pairwise

from pydantic import Field

from mpathd.controllers.interface import FlowOutline, FlowReport, PathReport, Review
from mpathd.controllers.laws import aimd_theory
from mpathd.controllers.laws.aimd import Aimd, AimdParams, Step

CORRECTION = 0.5  # K over k_a; at 1 no secondary path could grow while the correction is on
NARROW = 1.01  # probes round capacities, so links this close to the narrowest count as well


class AimdPpfParams(AimdParams):
    k: Step | None = Field(
        None,
        description="The rate that an update moves from each secondary path to the primary; "
        "by default half of k_a.",
    )


def bottlenecks(path: PathReport) -> list[list[str]]:
    """The path's narrowest links; all of its links until a probe has told them apart."""
    links = [list(link) for link in pairwise(path.nodes)]
    if len(path.hops) != len(links):
        return links
    limit = NARROW * min(hop.capacity for hop in path.hops)
    return [link for link, hop in zip(links, path.hops, strict=True) if hop.capacity <= limit]


def routing_vector(paths: Sequence[PathReport], rates: Sequence[float]) -> list[list[str]]:
    """m_i. The primary's links are left out: traffic there is not on a detour."""
    used = {
        link
        for path, rate in zip(paths, rates, strict=True)
        if rate > 0
        for link in pairwise(path.nodes)
    }
    return [list(link) for link in sorted(used.difference(pairwise(paths[0].nodes)))]


class AimdPpf(Aimd):
    """Pooled paths, but a flow leaves its secondary paths while others use its primary."""

    params: AimdPpfParams
    Params = AimdPpfParams

    def start(self, flow: FlowReport) -> Sequence[float]:
        self.note = None
        return super().start(flow)

    def update(self, flow: FlowReport) -> Sequence[float]:
        rates = list(super().update(flow))
        own = bottlenecks(flow.paths[0])
        vectors = (note for note in flow.notes.values() if isinstance(note, list))
        if any(link in vector for vector in vectors for link in own):
            updates = self.updates(flow)
            for j, path in enumerate(flow.paths[1:], 1):
                k = self.params.k or CORRECTION * self.k_a(path)
                moved = min(updates * k, rates[j])
                rates[j] -= moved  # equation 20
                rates[0] += moved  # equation 21, which holds only under the condition of 20
        self.note = routing_vector(flow.paths, rates) or None
        return rates

    @classmethod
    def review(cls, params: AimdParams, flows: Sequence[FlowOutline]) -> Review:
        if reason := aimd_theory.ambiguous_primary(flows):
            return Review(refusal=reason)
        return super().review(params, flows)
