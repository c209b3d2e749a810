"""The targets for files and requests. Each lets only the documented error out."""

import asyncio
import contextlib
import gzip
import io
import json
import struct
from pathlib import Path

import frames

from mpathd.cli.decode import decode
from mpathd.config.errors import UserError
from mpathd.config.files import dump_toml, names_file, read_toml
from mpathd.config.keys import KEY_BYTES, MAX_KEYS, load_keys
from mpathd.config.node import load_node
from mpathd.config.scenario import parse_scenario
from mpathd.controllers import registry
from mpathd.daemon.api.control import ControlServer
from mpathd.daemon.settings import differences, edited, load_settings
from mpathd.wire import control

ROOT = Path(__file__).resolve().parents[2]
KEY = "A" * 43 + "="


def _contents(*patterns):
    paths = [path for pattern in patterns for path in sorted(ROOT.glob(pattern))]
    return [path.read_bytes() for path in paths if path.stat().st_size < 4000]


class FileTarget:
    def __init__(self, folder):
        self.path = folder / "input"

    def __call__(self, data):
        self.path.write_bytes(data)
        with contextlib.suppress(UserError):
            self.read()

    def check_laws(self, config):
        # A law's file is a program, and a made-up path must never be run.
        if not names_file(config.controller):
            registry.check(config.controller, config.controllers, str(self.path))


class NodeFile(FileTarget):
    def seeds(self):
        files = _contents("configs/*.toml")
        extra = b'\n[[class]]\nname="c"\ndscp=46\nmax_rate="1Mbit"\n[controllers.trump]\nw=1\n'
        return [*files, files[0] + extra, files[0].decode().encode("utf-16")]

    def read(self):
        node = load_node(self.path)
        assert len(node.named_links()) == len(node.links)
        self.check_laws(node)


class ScenarioFile(FileTarget):
    def seeds(self):
        return _contents("testbed/scenarios/*.toml")

    def read(self):
        scenario = parse_scenario(read_toml(self.path), self.path)
        dump_toml(scenario).encode()
        self.check_laws(scenario)


class KeyFile(FileTarget):
    def seeds(self):
        text = f"# new\r\n{KEY}\r\n{'0f' * 32} # old\n"
        return [(KEY + "\n").encode() * 8, *map(text.encode, ("utf-8-sig", "utf-16", "utf-32"))]

    def read(self):
        keys = load_keys(self.path)
        assert 1 <= len(keys) <= MAX_KEYS and {len(key) for key in keys} == {KEY_BYTES}


class Topology(FileTarget):
    def seeds(self):
        return _contents("tests/importer/topologies/*")

    def read(self):
        from mpathd.importer.convert import Options, convert

        self.path.write_bytes(convert([self.path], Options()).text.encode())
        try:
            parse_scenario(read_toml(self.path), self.path)
        except UserError as error:
            raise AssertionError("import wrote a scenario that is refused") from error


class Capture(FileTarget):
    def seeds(self):
        hello = control.Hello(bytes(8), *[b"n" * 16] * 4, 1, "a", "b")
        payloads = {
            control.Kind.HELLO: control.encode_hello(hello),
            control.Kind.SEGMENT: control.encode_segment(control.Segment(0, 0, 1, 1, 0, b"x")),
            control.Kind.MESSAGE: control.encode_message("mtu", ["probe", 1, 1200]),
        }
        sealed = [
            control.seal(b"k", control.Envelope(k, bytes(8), 1, p)) for k, p in payloads.items()
        ]
        datagrams = [
            *(bytes([frames.CONTROL]) + bytes(11) + message for message in sealed),
            frames.datagram(frames.DATA, frames.packet(4, 6)) * 2,
            frames.datagram(frames.DATA, frames.packet(6, 17), ()),
            frames.datagram(frames.PROBE, bytes(48 + 26)),
            bytes([frames.HEARTBEAT, 7]) + bytes(38),
            bytes([frames.FRAGMENT]) + bytes(50),
        ]
        seeds = []
        for datagram in datagrams:
            udp = struct.pack("!HHHH", 4745, 4745, 8 + len(datagram), 0) + datagram
            four = struct.pack("!BxH4xBB10x", 0x45, 20 + len(udp), 64, 17) + udp
            six = struct.pack("!IHBB32x", 6 << 28, len(udp), 17, 64) + udp
            ethernet = bytes(12) + b"\x08\0" + four
            head = struct.pack("<IHH8xII8x", 0xA1B2C3D4, 2, 4, 65535, 1)
            seeds.append(head + struct.pack("<II", len(ethernet), len(ethernet)) + ethernet)
            seeds.append(
                _block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
                + _block(1, struct.pack("<HHIHHB", 101, 0, 0, 9, 1, 9))
                + _block(6, struct.pack("<12xII", len(six), len(six)) + six)
            )
        return [*seeds, gzip.compress(seeds[0], mtime=0)]

    def read(self):
        as_json = self.path.stat().st_size % 2 == 1
        out = io.TextIOWrapper(io.BytesIO(), "utf-8")
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(out):
            decode(str(self.path), verbose=True, as_json=as_json)


def _block(kind, body):
    body += bytes(-len(body) % 4)
    size = struct.pack("<I", 12 + len(body))
    return struct.pack("<I", kind) + size + body + size


class Request:
    """A line on the control socket, with `set` behind it. No socket is opened."""

    def __init__(self, folder):
        (folder / "mesh.key").write_text(KEY)
        (folder / "mesh.key").chmod(0o600)
        (folder / "a.toml").write_text(
            'name = "a"\nkey_file = "mesh.key"\naddresses = ["10.200.0.1/24"]\n'
            '[[link]]\npeer = "b"\nremote = "10.0.1.2"\ncapacity = "100Mbit"\n'
        )
        self.settings = load_settings(folder / "a.toml")
        self.server = ControlServer(folder / "unused", {"set": self.set})
        self.loop = asyncio.new_event_loop()

    def seeds(self):
        values = {"capacity": "1.5Mbit", "delay": "2ms", "loss": "1%", "buffer": "1e1 ms"}
        edits = [{f"link.b.{key}": text} for key, text in values.items()]
        edits.append({"link.b.queue": "fair", "link.b.discover": "true"})
        for law in registry.names():
            defaults = self.settings.parameters(law).model_dump(mode="json", exclude_none=True)
            edits.append({"controller": law} | {f"{law}.{k}": str(v) for k, v in defaults.items()})
        return [json.dumps({"command": "set", "settings": each}).encode() for each in edits]

    async def set(self, request):
        edits = request.get("settings")
        if isinstance(edits, dict) and names_file(str(edits.get("controller"))):
            raise UserError("a made-up path must never be run")
        return {"changed": differences(self.settings, edited(self.settings, edits))}

    def __call__(self, data):
        line = self.loop.run_until_complete(self.server._answer(data))
        reply = json.loads(line)
        assert line.count(b"\n") == 1
        assert reply["ok"] or not reply["error"].startswith("internal error"), reply
