"""`mpathd decode` and the Wireshark dissector, on datagrams from the engine."""

import gzip
import itertools
import json
import os
import struct
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt
from scapy.layers.l2 import CookedLinux, CookedLinuxV2, Dot1Q, Ether
from scapy.utils import PcapNgWriter, RawPcapWriter
from wires import COOKIE, EVERYWHERE, LAW, PLAIN, chain, numbered

from mpathd.cli.main import main
from mpathd.engine.wrapper import ROUTED, Pace
from mpathd.wire import control, layers
from mpathd.wire.names import name_id

MACS = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}
V4, V6 = IP(src="10.1.0.1", dst="10.1.0.2"), IPv6(src="fd01::1", dst="fd01::2")
INNER_V6 = bytes(IPv6(src="fd00::1", dst="fd00::2") / UDP(sport=9, dport=9) / bytes(30))


@pytest.fixture(scope="module")
def datagrams():
    """Every type, by tags and by destination. Neighbours in the list share a link and a type."""
    net, routed = chain("abc"), chain("ab")
    net["b"].set_mtu(net.tag("b", "c"), 1300)
    net.flow(["abc"], [1e9])
    for packet in numbered(1), numbered(2), INNER_V6:
        net.feed(net.now, "a", "tun", 0, PLAIN + packet)
    hello = control.Hello(bytes(8), b"i" * 16, b"c" * 16, bytes(16), bytes(16), 1, "a\n\x1b", "b")
    for kind, payload in enumerate(
        [
            control.encode_hello(hello),
            control.encode_segment(control.Segment(4, 0, 0, 0, 7, b"data")),
            control.encode_message("mtu", {"size": 1}, pad_to=200),
        ],
        1,
    ):
        sealed = control.seal(b"key", control.Envelope(kind, bytes(8), kind, payload))
        net["a"].feed("control", net.tag("a", "b"), sealed)
    net.run(0.03)
    for here, there in "ab", "ba":
        routed[here].set_splits([(name_id(there), {routed.tag(here, there): 1})])
    routed["a"].set_routes([(prefix, name_id("b")) for prefix in EVERYWHERE])
    flow = routed["a"].open_flow(0, name_id("b"))
    routed["a"].set_paths(flow, [ROUTED], law=LAW)
    routed["a"].set_paces([Pace(flow, [1e9], [1.0], 0.02, 0.0)])
    routed.feed(routed.now, "a", "tun", 0, PLAIN + numbered(3, 100))
    routed.run(0.03)
    wires = [*net.wires.values(), *routed.wires.values()]
    found = [raw for wire in wires for kind in layers.TYPES for raw in wire.of_type(kind)[-4:]]
    assert {raw[0] & 15 for raw in found} == set(layers.TYPES)
    return found


def batches(datagrams):
    return [b"".join(group) for _, group in itertools.groupby(datagrams, lambda raw: raw[0])]


def pcap(path, payloads, under=None, link_type=1, port=4745, snap=None, **options):
    under = Ether(**MACS) / V4 if under is None else under
    with RawPcapWriter(str(path), linktype=link_type, **options) as writer:
        writer.write_header(None)
        for number, payload in enumerate(payloads):
            frame = bytes(under / UDP(sport=port, dport=port) / payload)
            writer.write_packet(frame[:snap], sec=100 + number, usec=0, wirelen=len(frame))
    return path


def pcapng(path, payloads):
    with PcapNgWriter(str(path)) as writer:
        for payload in payloads:
            packet = Ether(**MACS) / V4 / UDP(sport=4745, dport=4745) / payload
            packet.time = 100.25
            writer.write(packet)
    return path


@pytest.fixture
def decode(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mpathd", "decode", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        lines = out.splitlines()
        return ended.value.code, [*map(json.loads, lines)] if "--json" in arguments else lines, err

    return run


def outline(rows):
    return [(row["type"], row["length"], row.get("problem")) for row in rows]


def expected(datagrams):
    return [(layers.TYPES[raw[0] & 15], len(raw), None) for raw in datagrams]


@pytest.mark.parametrize(
    ("link_type", "under", "options"),
    [
        (1, Ether(**MACS) / Dot1Q() / V4, {}),
        (113, CookedLinux() / V6, {"endianness": ">"}),
        (276, CookedLinuxV2() / V4, {"nano": True}),
        (101, V6 / IPv6ExtHdrDestOpt(), {"gz": True}),
    ],
    ids=["vlan", "cooked", "cooked2", "raw"],
)
def test_batches_are_split_on_every_link_type(
    decode, datagrams, tmp_path, link_type, under, options
):
    path = pcap(tmp_path / "c", batches(datagrams), under, link_type, **options)
    status, rows, err = decode(path, "--json")
    assert (status, outline(rows), err) == (0, expected(datagrams), "")
    assert rows[0]["from"] == ("10.1.0.1:4745" if IP in under else "[fd01::1]:4745")
    assert rows[-1]["time"] == 99 + rows[-1]["frame"]


def test_fields_names_and_lines(decode, datagrams, tmp_path):
    path = pcapng(tmp_path / "c", [b"".join(datagrams)])
    _, rows, _ = decode(path, "--json", "--names", "a,law")
    assert outline(rows) == expected(datagrams)
    data, probe = rows[2], rows[3]
    assert (data["time"], data["ingress"], data["cookie"]) == (100.25, "a", f"{COOKIE:016x}")
    assert data["inner"] == {"protocol": "udp", "from": "[fd00::1]:9", "to": "[fd00::2]:9"}
    assert (probe["law"], probe["tags"], len(probe["records"])) == ("law", [1, 2], 2)
    assert {row.get("destination") for row in rows} == {None, "a", f"0x{name_id('b'):08x}"}
    node = Path(__file__).parents[2] / "configs" / "a.toml"
    _, lines, _ = decode(path, "--names", node)
    assert len(lines) == len(datagrams)
    for words in "hello a\\n\\x1b > b", "segment 7 ack 4", "message mtu", "to b limit", "half 2":
        assert any(words in line for line in lines)
    assert {"    record 2:", "    tags: [1, 2]"} <= set(decode(path, "--verbose")[1])


@pytest.mark.parametrize("write", [pcap, pcapng])
@pytest.mark.parametrize("missing", [1, 4, 50, 90])
def test_a_cut_off_file_gives_its_whole_packets_and_the_place(decode, tmp_path, write, missing):
    path = write(tmp_path / "c", [bytes(layers.Heartbeat())] * 3)
    path.write_bytes(path.read_bytes()[:-missing])
    status, lines, err = decode(path)
    assert (status, len(lines)) == (2, 2)
    assert f"cut off at byte {path.stat().st_size}, after 2 whole" in err


def test_wrong_files_and_ports(decode, datagrams, tmp_path):
    path = pcap(tmp_path / "c", datagrams[:1], port=5000)
    assert "try --port 5000" in decode(path)[2]
    assert len(decode(path, "--port", 5000)[1]) == 1
    good = path.read_bytes()
    for content, message in [
        (b"", "is empty"),
        (b"name = 1", "not a pcap"),
        (good[:4], "cut off at byte 4"),
        (good[:20] + struct.pack("=I", 105) + good[24:], "link type 105"),
        (good[:32] + b"\xff" * (17 << 20), "damaged at byte 24"),
        (b"\n\r\r\n" + bytes(30), "damaged"),
        (gzip.compress(good)[:-20], "cut off"),
    ]:
        path.write_bytes(content)
        status, _, err = decode(path)
        assert status == 2 and message in err
    assert "cannot read" in decode(tmp_path)[2]


def test_short_datagrams_are_marked(decode, datagrams, tmp_path):
    status, rows, err = decode(pcap(tmp_path / "c", datagrams[:1], snap=110), "--json")
    assert (status, outline(rows)) == (0, [("data", 1432, "only 68 bytes captured")])
    assert "captured in part" in err
    broken = [datagrams[0][:n] for n in (1, 20, 32, 40, 100)] + [b"\x71", b"\x35" + bytes(20)]
    broken.append(datagrams[0][:34] + b"\0\x0a" + datagrams[0][36:])  # 10 bytes of IP
    _, rows, _ = decode(pcap(tmp_path / "c", broken), "--json")
    assert ["problem" in row for row in rows] == [True] * len(broken)


def test_too_many_hops_are_malformed(decode, tmp_path):
    cases = list(itertools.product([0x31, 0x32, 0x33], [32, 33, 255]))
    path = pcap(tmp_path / "c", [bytes([kind, 0, hops]) + bytes(8000) for kind, hops in cases])
    firsts = [row.get("problem") for row in decode(path, "--json")[1] if row["part"] == 1]
    for (_, hops), problem in zip(cases, firsts, strict=True):
        assert (problem == f"malformed: {hops} hops") == (hops > 32)


def test_a_full_gso_frame_and_a_second_section_come_whole_through_a_pipe(datagrams, tmp_path):
    first = pcapng(tmp_path / "a", [datagrams[0] * 45 + sealed(1, bytes(1040))]).read_bytes()
    with PcapNgWriter(str(tmp_path / "b")) as writer:
        writer.write(V4 / UDP(sport=4745, dport=4745) / datagrams[0])
    capture = gzip.compress(first + (tmp_path / "b").read_bytes())
    command = sys.executable, "-m", "mpathd", "decode", "-", "--json"
    rows = map(json.loads, subprocess.check_output(command, input=capture).splitlines())
    data = expected(datagrams[:1])
    assert outline(rows) == data * 45 + [("sealed", 1064, None)] + data


def tshark(script, capture):
    """Each frame's (field, value) pairs. Some builds run no Lua as root, so this runs as nobody."""
    user = {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as home:
        os.chmod(home, 0o755)
        (lua := Path(home, "mpathd.lua")).write_text(script)
        lua.chmod(0o644)
        command = ["tshark", "-n", "-X", f"lua_script:{lua}", "-r", "-", "-T", "json"]
        env = {"HOME": home, "PATH": os.environ["PATH"]}
        done = subprocess.run(
            command, input=capture, env=env, cwd=home, capture_output=True, timeout=60, **user
        )
    assert done.returncode == 0 and b"Lua" not in done.stdout + done.stderr, done.stderr
    seen = defaultdict(list)

    def collect(pairs):
        for key, value in pairs:
            seen[key].append(value)

    json.loads(done.stdout, object_pairs_hook=collect)
    return seen


def test_wireshark_agrees_with_the_scapy_layers(decode, datagrams, tmp_path):
    broken = [b"\x31", datagrams[0][:20]]
    path = pcap(tmp_path / "c", batches(datagrams) + broken)
    seen = tshark("\n".join(decode("--lua")[1]), path.read_bytes())
    wanted = defaultdict(list)
    for packet in map(layers.Datagram, datagrams):
        values = dict(packet.fields)
        own = {layers.HEARTBEAT: "heartbeat."}.get(packet.type, "probe.")
        wanted["tag"] += values.pop("tags", [])
        for record in values.pop("records", []):
            for key, value in record.fields.items():
                wanted[f"record.{key}"].append(value)
        if (flags := values.pop("flags", None)) is not None:
            values |= {name: name in list(flags) for name in flags.names}
        for key, value in values.items():
            if value is not None and not key.startswith(("reserved", "message", "half")):
                wanted[key if f"mpathd.{key}" in seen else own + key].append(value)
    assert len(wanted) == 50
    for key, values in wanted.items():
        shown = [{"True": "1", "False": "0"}.get(text, text) for text in seen[f"mpathd.{key}"]]
        if isinstance(values[0], float):
            assert [*map(float, shown)] == pytest.approx(values, rel=1e-5), key
        else:
            assert [int(text, 0) for text in shown] == values, key
    assert seen["mpathd.control.kind"] == ["1", "2", "3"]
    inner = seen["ip.src"].count("10.0.0.1") + seen["ipv6.src"].count("fd00::1")
    assert inner == wanted["type"].count(layers.DATA)
    assert len(seen["mpathd.unreadable"]) == len(broken)


def test_both_tools_name_the_flags_of_backup_links(decode, tmp_path):
    path = pcap(tmp_path / "c", [bytes([0x34, flags]) + bytes(38) for flags in (0x09, 0x90)])
    flags = [row["flags"] for row in decode(path, "--json")[1]]
    assert flags == [["hears", "dormant"], ["backup", "bit7"]]
    seen = tshark("\n".join(decode("--lua")[1]), path.read_bytes())
    assert [text in ("1", "True") for text in seen["mpathd.dormant"]] == [True, False]
    assert [text in ("1", "True") for text in seen["mpathd.backup"]] == [False, True]


def sealed(counter, ciphertext=b""):
    return b"\x43\x07\xab\xcd" + counter.to_bytes(4) + ciphertext + b"t" * 16


KEY = bytes(range(32))
# Ciphertext may look like an IP packet, or like the start of the next datagram.
MISLEADING = numbered(1, 40) + sealed(1 << 20)
ENCRYPTED = [
    b"\x41\0\0\0" + KEY + b"c" * 30 + b"t" * 16,
    b"\x42\x07\xab\xcd" + KEY + b"t" * 16,
    sealed(0xFFFF_FFF0, MISLEADING) + sealed(0xFFFF_FFF1, MISLEADING) + sealed(0xFFFF_FFF2),
]
CUT = [ENCRYPTED[0][:n] for n in (1, 35, 51)] + [ENCRYPTED[1][:51], sealed(1)[:7], sealed(1)[:23]]


def test_an_encrypted_link_shows_its_headers(decode, tmp_path):
    path = pcap(tmp_path / "c", ENCRYPTED)
    status, lines, err = decode(path)
    assert (status, err) == (0, "")
    assert [line.partition("10.1.0.2:4745 ")[2] for line in lines] == [
        "initiation 82B",
        "response 52B index 0x07abcd",
        "sealed 88B index 0x07abcd counter 4294967280",
        "sealed 88B index 0x07abcd counter 4294967281",
        "sealed 24B index 0x07abcd counter 4294967282 keep-alive",
    ]
    rows = decode(path, "--json")[1]
    assert [row.get("ephemeral") for row in rows] == [KEY.hex()] * 2 + [None] * 3
    assert (rows[2]["version"], rows[2]["index"], rows[2]["keep_alive"]) == (4, 0x07ABCD, False)


def test_scapy_finds_the_ciphertext_and_the_tag():
    samples = {ENCRYPTED[0]: b"c" * 30, ENCRYPTED[1]: b"", sealed(1, b"x"): b"x"}
    for raw, ciphertext in samples.items():
        layer = layers.Datagram(raw)
        assert (layer.ciphertext, layer.auth_tag) == (ciphertext, b"t" * 16)
        assert bytes(type(layer)(**layer.fields)) == raw


def test_cut_encrypted_datagrams_are_malformed_and_other_types_unknown(decode, tmp_path):
    *cut, other = decode(pcap(tmp_path / "c", [*CUT, b"\x44" + bytes(60)]), "--json")[1]
    assert [row["type"] for row in cut] == ["initiation"] * 3 + ["response"] + ["sealed"] * 2
    assert all(row["problem"].startswith("malformed") for row in cut)
    assert (other["type"], other["problem"]) == ("unknown", "version 4, type 4")


@pytest.mark.parametrize("captured", [8, 24])
def test_a_short_capture_is_no_keep_alive_and_not_malformed(decode, tmp_path, captured):
    path = pcap(tmp_path / "c", [sealed(5, bytes(100))], snap=42 + captured)
    (row,) = decode(path, "--json")[1]
    assert outline([row]) == [("sealed", 124, f"only {captured} bytes captured")]
    assert (row["counter"], row["keep_alive"]) == (5, False)
    seen = tshark("\n".join(decode("--lua")[1]), path.read_bytes())
    assert seen["mpathd.encrypted.counter"] == ["5"]
    assert not seen["mpathd.unreadable"] and not seen["mpathd.encrypted.auth_tag"]


def test_the_port_of_an_encrypted_link_is_suggested(decode, tmp_path):
    assert "try --port 5000" in decode(pcap(tmp_path / "c", [sealed(1)], port=5000))[2]


def test_wireshark_shows_the_headers_of_an_encrypted_link(decode, tmp_path):
    script = "\n".join(decode("--lua")[1])
    seen = tshark(script, pcap(tmp_path / "c", ENCRYPTED).read_bytes())

    def numbers(name):
        return [int(text, 0) for text in seen[f"mpathd.encrypted.{name}"]]

    def strings(name):
        return [bytes.fromhex(text.replace(":", "")) for text in seen[f"mpathd.encrypted.{name}"]]

    assert numbers("type") == [1, 2, 3, 3, 3]
    assert (numbers("index"), numbers("link")) == ([0x07ABCD] * 4, [7] * 4)
    assert numbers("counter") == [0xFFFF_FFF0, 0xFFFF_FFF1, 0xFFFF_FFF2]
    assert (strings("ephemeral"), strings("auth_tag")) == ([KEY] * 2, [b"t" * 16] * 5)
    assert strings("ciphertext") == [b"c" * 30, MISLEADING, MISLEADING]
    assert not seen["mpathd.unreadable"] and not seen["mpathd.type"]
    seen = tshark(script, pcap(tmp_path / "c", CUT).read_bytes())
    assert len(seen["mpathd.unreadable"]) == len(CUT)
