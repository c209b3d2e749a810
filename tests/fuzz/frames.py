"""Seeds for the engine's targets, as the steps that rig.h describes."""

import itertools
import struct

RAW, REPAIR, TRAIN, PAD, DAMAGE, SAME_BATCH = 0x04, 0x08, 0x10, 0x20, 0x40, 0x80
DATA, PROBE, REPLY, HEARTBEAT, CONTROL, FRAGMENT = range(0x31, 0x37)
SETTINGS = 0x01, 0x03, 0x1D, 0x23, 0x4A


def step(data, flags=0, pause=10):
    return struct.pack("!BBH", flags, pause, len(data)) + data


def packet(version, protocol, tcp_flags=0x10, extension=b""):
    body = struct.pack("!HHHH", 7, 9, 32, 1)
    if protocol == 6:
        body = struct.pack("!HHIIBBHHHBBH", 7, 9, 1, 1, 0x60, tcp_flags, 999, 0, 0, 2, 4, 1460)
    body += bytes(range(24))
    if version == 4:
        head = struct.pack("!BBHHHBBH", 0x45, 2, 20 + len(body), 1, 0x4000, 64, protocol, 0)
        return head + bytes([10, 0, 0, 0, 10, 0, 0, 2]) + body
    if extension:
        body, protocol = bytes([protocol]) + bytes(7) + body, extension[0]
    return struct.pack("!IHBB", 6 << 28, len(body), protocol, 64) + b"\xfd".ljust(16) * 2 + body


def datagram(kind, body, tags=(0,), sequence=0, flags=8, destination=1):
    route = bytes(tags).ljust(-(-len(tags) // 8) * 8, b"\0") or struct.pack("!I4x", destination)
    hop = 0 if tags else 5
    head = struct.pack("!BBBB8xIHBBI", kind, flags, len(tags), hop, 2, 1, 0, 3, sequence)
    return head + route + body


def _packets():
    return [packet(version, protocol) for version in (4, 6) for protocol in (6, 17)]


def link_seeds():
    scripts = []
    for inner, tags in itertools.product(_packets(), [(0,), (0, 2, 1), ()]):
        order = (0, 8), (3, 9), (2, 8), (2, 8), (90, 9), (20000, 8)
        steps = [step(datagram(DATA, inner, tags, *each), REPAIR) for each in order]
        scripts.append([*steps, step(b"", pause=60), step(b"", pause=255)])
        scripts.append([step(datagram(DATA, inner, tags), REPAIR | TRAIN | PAD)])
    for kind, tags in itertools.product((PROBE, REPLY), [(0,), (0, 2), (1,) * 32, ()]):
        body = struct.pack("!28xIff8x", 7, 1, 0.1) + bytes(26 * len(tags))
        scripts.append([step(datagram(kind, body, tags, destination=to)) for to in (1, 2)])
    whole = datagram(DATA, packet(4, 17))
    halves = enumerate([whole[:40], whole[40:]])
    scripts.append([step(struct.pack("!BBH8x", FRAGMENT, i, 5) + half) for i, half in halves])
    scripts.append([step(bytes([HEARTBEAT, 7]) + bytes(38))] * 2)
    scripts.append([step(bytes([CONTROL]) + bytes(60), flags | TRAIN) for flags in (0, RAW)])
    scripts.append([step(whole, RAW)])
    scripts.append([step(bytes(106), DAMAGE, pause) for pause in (0, 0, 70, 0, 140, 0)])
    return [bytes([s]) + b"".join(x) for x, s in zip(scripts, itertools.cycle(SETTINGS))]


def sealed_seeds():
    authentic, rekey, begin = 0x04, 0x08, 0x10

    def sealed(counter, plain=b"", index=0):
        inner = plain and plain[:4] + bytes.fromhex("89abcdef") + plain[12:]
        return struct.pack("!II", 0x43000000 | index, counter) + inner + bytes(16)

    def beat(flags):
        return bytes([HEARTBEAT, flags]) + bytes(38)

    start = step(sealed(0, beat(1)), authentic | rekey)
    data = datagram(DATA, packet(4, 17))
    scripts = [
        [step(sealed(n, data), authentic | socket) for socket, n in enumerate([2, 1, 9000, 3])],
        [step(sealed(1, data), authentic | flag) for flag in (DAMAGE, PAD)],
        [step(sealed(0, index=n), authentic | rekey | begin * (n % 2)) for n in range(1, 7)],
        [
            step(sealed(n, beat(0x31)), authentic, pause)
            for n, pause in enumerate([16] * 8 + [99], 1)
        ],
        [step(b"", pause=pause) for pause in (100, 100, 100, 255)],
        *(
            [step(bytes([kind]) + bytes(147), s) for s in range(3)]
            for kind in (0x41, 0x42, 0x21, CONTROL)
        ),
    ]
    return [start + b"".join(script) for script in scripts]


def tun_seeds():
    scripts = []
    for version, protocol in itertools.product((4, 6), (6, 17)):
        start, offset = 20 if version == 4 else 40, 16 if protocol == 6 else 6
        kind = 5 if protocol == 17 else 1 if version == 4 else 4
        inner = packet(version, protocol)
        large = struct.pack("=BBHHHH", 1, kind, 0, 1000, start, offset) + inner
        partial = struct.pack("=BBHHHH", 1, 0, 0, 0, start, offset) + inner
        scripts.append([step(large, REPAIR | 3, 30)] * 4)
        scripts.append([step(partial, REPAIR | padding) for padding in range(3)])
        scripts.append([step(bytes(10) + packet(version, 6, tcp_flags=2))])
    scripts += [[step(bytes(10) + packet(6, 6, 2, bytes([kind])))] for kind in (0, 43, 44, 60)]
    return [bytes([settings]) + b"".join(script) for script in scripts for settings in SETTINGS]
