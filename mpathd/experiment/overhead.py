"""What the tunnel adds to a scenario's packets."""

from mpathd.config.scenario import Scenario
from mpathd.wire.constants import INNER_MTU, OVERHEAD, SEAL_OVERHEAD


def seal_bytes(scenario: Scenario) -> int:
    """What encryption adds to each datagram."""
    return SEAL_OVERHEAD if scenario.encrypt else 0


def tunnel_efficiency(scenario: Scenario) -> float:
    """The part of a full datagram that is payload."""
    return INNER_MTU / (INNER_MTU + OVERHEAD[4] + seal_bytes(scenario))
