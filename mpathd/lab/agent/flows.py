"""The ends of a scenario's flows that lie on one host."""

import socket

from mpathd.experiment.nodefiles import Layout
from mpathd.lab.sources import Source, TcpSource, UdpSource
from mpathd.lab.transfers import Ends

_IP_FREEBIND = 15


class _UdpReceiver(UdpSource):
    def take_turn(self, now: float) -> None:
        self.receive()


class _TcpReceiver(TcpSource):
    def take_turn(self, now: float) -> None:
        self.receive()


def _plain(kind: socket.SocketKind) -> socket.socket:
    opened = socket.socket(socket.AF_INET, kind)
    if kind == socket.SOCK_STREAM:  # the connections of the last run may linger
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    return opened


def _elsewhere(kind: socket.SocketKind) -> socket.socket:
    """A source always has a receiver. This one binds to another host's address and stays idle."""
    opened = _plain(kind)
    opened.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
    return opened


def open_ends(layout: Layout, node: str) -> dict[str, Source | Ends]:
    ends: dict[str, Source | Ends] = {}
    for flow in layout.flows:
        to = layout.address(flow.to), layout.ports[flow.name]
        tcp = flow.traffic == "tcp"
        if flow.name in layout.transfers and node in (flow.source, flow.to):
            ingress, egress = (_plain, None) if node == flow.source else (None, _plain)
            ends[flow.name] = Ends(flow, layout.transfers[flow.name], ingress, egress, to)
        elif node == flow.source:
            sender = TcpSource if tcp else UdpSource
            ends[flow.name] = sender(_plain, _elsewhere, to, flow.streams)
        elif node == flow.to:
            receiver = _TcpReceiver if tcp else _UdpReceiver
            ends[flow.name] = receiver(_plain, _plain, to, flow.streams)
    return ends
