"""What the flows under one law tell each other, on this node and across the mesh."""

from collections.abc import Mapping
from typing import Any

from mpathd.routing.mesh import NodeInfo


class Notes:
    def __init__(self, node: str) -> None:
        self.own: dict[str, Any] = {}  # by flow name, as they are announced
        self.unsent = False
        self._node = node
        self._all: dict[str, Any] = {}

    def learn(self, nodes: Mapping[str, NodeInfo], controller: str) -> None:
        shared = {name: info.notes for name, info in nodes.items() if info.controller == controller}
        self._all = {
            _key(node, flow): note
            for node, notes in (shared | {self._node: self.own}).items()
            for flow, note in notes.items()
        }

    def lend(self, flow: str) -> Mapping[str, Any]:
        """Every note but this flow's, until it calls `put`. A copy each would be quadratic."""
        self._all.pop(_key(self._node, flow), None)
        return self._all

    def put(self, flow: str, note: Any) -> None:
        if note is not None:
            # No comparison: a law may change its note in place, and the mesh skips a repeat.
            self.own[flow] = self._all[_key(self._node, flow)] = note
            self.unsent = True
        elif flow in self.own:
            del self.own[flow]
            self._all.pop(_key(self._node, flow), None)
            self.unsent = True


def _key(node: str, flow: str) -> str:
    return f"{node}\n{flow}"
