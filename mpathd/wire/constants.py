"""The numbers of the wire format. A test holds them equal to those in the engine's wire.h."""

PORT = 4745
DNS_PORT = 4753  # of an exit's relay, inside the overlay
VERSION = 3
DATA, PROBE, REPLY, HEARTBEAT, CONTROL, FRAGMENT = range(1, 7)
SEALED_VERSION = 4  # of encrypted links
INITIATION, RESPONSE, SEALED = range(1, 4)

MAX_LINKS = 250  # of one node
MAX_PATHS = 8  # of one flow
MAX_HOPS = 32  # of one path
PRICE_SLOTS = 4  # the laws that a link can keep prices for
THIN_SHARE = 10  # heartbeats take one part in this many of a thin link
BEAT_INTERVAL = 0.04  # seconds between the heartbeats of an idle link, by default

# Sizes in bytes. Those in a dict go by the underlay's IP version.
COMMON_HEADER = 12
HEARTBEAT_SIZE = 40
AUTH_TAG = 16
SEAL_OVERHEAD = 20  # what encryption adds to a datagram
OUTER_HEADERS = {4: 28, 6: 48}  # IP and UDP
LEAST_MTU = {4: 1200, 6: 1280}  # of a link; the longest control message fits
ETHERNET_MTU = 1500  # no link is used for more
INNER_MTU = 1420  # the TUN's default, and the size of the lab's and the simulator's packets
TCP_PAYLOAD = INNER_MTU - 52  # of such a packet, less IP, TCP and the timestamp option


def header_size(hops: int) -> int:
    """The bytes between the UDP header and the inner packet."""
    return 24 + max(8, -(-hops // 8) * 8)


def outer_headers(version: int, encrypted: bool) -> int:
    """The bytes that a link adds to a datagram."""
    return OUTER_HEADERS[version] + SEAL_OVERHEAD * encrypted


def least_mtu(version: int, encrypted: bool) -> int:
    return max(LEAST_MTU[version], LEAST_MTU[4] + SEAL_OVERHEAD * encrypted)


OVERHEAD = {version: size + header_size(1) for version, size in OUTER_HEADERS.items()}
DATAGRAM_BITS = 8 * (INNER_MTU + OVERHEAD[4])  # a full inner packet, as it travels over IPv4
PACKET_BITS = 8.0 * ETHERNET_MTU  # the most that one packet adds to a link's load
