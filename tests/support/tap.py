"""The UDP datagrams that a rig's node sends on one of its interfaces."""

import sys

# tcpdump cannot drop its privileges in a user namespace.
_LISTEN = """
import socket, sys
ALL, IPV4 = 3, 0x800
tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
tap.bind((sys.argv[1], ALL))
print(file=sys.stderr, flush=True)
while True:
    packet, (_, protocol, way, *_) = tap.recvfrom(65536)
    if (protocol, way, packet[9]) == (IPV4, socket.PACKET_OUTGOING, socket.IPPROTO_UDP):
        print(socket.inet_ntoa(packet[16:20]), packet[28:].hex(), flush=True)
"""


class Tap:
    def __init__(self, machine, interface):
        self._file = machine.home / f"{interface}.tap"
        with self._file.open("w") as output:
            process = machine.start(sys.executable, "-Sc", _LISTEN, interface, stdout=output)
        assert process.stderr.readline() == "\n", process.stderr.read()

    def sent(self, to=None):
        """The payloads so far, over IPv4."""
        lines = [line.split(" ") for line in self._file.read_text().split("\n")[:-1]]
        return [bytes.fromhex(data) for address, data in lines if to in (None, address)]
