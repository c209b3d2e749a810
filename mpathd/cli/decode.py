"""The `mpathd decode` command."""

import json
import os
import sys
from collections.abc import Iterator
from importlib.resources import files
from io import BufferedReader
from typing import Annotated, Any

import typer

from mpathd.cli.plain import complain, say
from mpathd.config.errors import UserError
from mpathd.wire.constants import PORT

_IDS = "ingress", "destination", "law"
_IN_HEADLINE = "frame", "part", "time", "from", "to", "type", "length", "problem"


def decode(
    file: Annotated[
        str | None, typer.Argument(help="A pcap or pcapng capture; - is standard input.")
    ] = None,
    port: Annotated[
        list[int] | None,
        typer.Option(min=1, max=65535, help="The UDP port, by default 4745; may be repeated."),
    ] = None,
    names: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B|FILE", help="Node names, or a scenario or node file with them."),
    ] = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Show every field.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON object per line.")] = False,
    lua: Annotated[bool, typer.Option("--lua", help="Print the Wireshark dissector.")] = False,
) -> None:
    """Show the mpathd datagrams in a packet capture."""
    if lua == (file is not None):
        raise UserError("give either a capture file or --lua")
    if file is None:
        sys.stdout.write(files("mpathd.wire.capture").joinpath("mpathd.lua").read_text("utf-8"))
        return
    from mpathd.wire.capture.decode import Decoder
    from mpathd.wire.capture.pcap import read_frames

    known, decoder, start = _known_ids(names or []), Decoder(port or [PORT]), None
    with _open(file) as stream:
        live = not stream.seekable()
        for fields in decoder.decode(read_frames(stream, file), file):
            start = fields["time"] if start is None else start
            for key in _IDS:
                if key in fields:
                    fields[key] = known.get(fields[key], f"0x{fields[key]:08x}")
            if as_json:
                print(json.dumps(fields))
            else:
                say("\n".join([_headline(fields, start), *(_details(fields) if verbose else ())]))
            if live:
                sys.stdout.flush()
    if decoder.cut_short:
        complain(f"{decoder.cut_short} packet(s) were captured in part; use `tcpdump -s 0`")
    if start is None:
        ports = ", ".join(map(str, sorted(decoder.ports)))
        hint = "".join(f"; try --port {other}" for other, _ in decoder.other_ports.most_common(1))
        complain(f"{file}: no datagram on UDP port {ports} in {decoder.frames} packet(s){hint}")


def _open(file: str) -> BufferedReader:
    if file == "-" and os.isatty(0):
        raise UserError("standard input is a terminal; pipe `tcpdump -U -w -` into it")
    try:
        return open(0 if file == "-" else file, "rb", closefd=file != "-")
    except OSError as error:
        raise UserError(f"{file}: cannot read: {error.strerror}") from None


def _known_ids(sources: list[str]) -> dict[int, str]:
    from mpathd.controllers import registry
    from mpathd.wire.names import name_id

    names = [*registry.names(), *(name for source in sources for name in _names_in(source))]
    return {name_id(name): name for name in names}


def _names_in(source: str) -> list[str]:
    from mpathd.config.files import read_toml
    from mpathd.config.node import load_node
    from mpathd.config.scenario import find_scenario, load_scenario, shipped_scenarios

    if not (source.endswith(".toml") or source in shipped_scenarios()):
        # An argument that is not UTF-8 names no node, and could not be hashed.
        return [name.strip() for name in source.encode(errors="replace").decode().split(",")]
    path = find_scenario(source)
    if "key_file" not in read_toml(path):
        return load_scenario(path).nodes
    node = load_node(path)
    return [node.name, *(link.peer for link in node.links)]


def _headline(fields: dict[str, Any], start: float) -> str:
    words = [
        f"{fields['frame']}.{fields['part']} {fields['time'] - start:.6f}",
        f"{fields['from']} > {fields['to']} {fields['type']} {fields['length']}B",
        *_gist(fields),
    ]
    if "problem" in fields:
        words.append(f"[{fields['problem']}]")
    return " ".join(words).replace("\n", "\\n")


def _gist(fields: dict[str, Any]) -> Iterator[str]:
    if "ingress" in fields:
        yield "from {ingress} flow {flow} slot {slot} seq {sequence}".format_map(fields)
        if fields["hops"]:
            yield f"hop {fields['hop'] + 1}/{fields['hops']}"
        else:
            yield "to {destination} limit {hop}".format_map(fields)
        if fields["marks"]:
            yield f"marks {fields['marks']}"
    if "law" in fields:
        yield f"law {fields['law']}"
    if "inner" in fields:
        yield "({protocol} {from} > {to})".format_map(fields["inner"])
    if "flags" in fields:
        yield ",".join(fields["flags"]) or "hears nothing"
    if "second" in fields:
        yield f"id {fields['id']} half {fields['second'] + 1}"
    if "index" in fields:
        yield f"index 0x{fields['index']:06x}"
    if "counter" in fields:
        yield f"counter {fields['counter']}"
    if fields.get("keep_alive"):
        yield "keep-alive"
    if "message" in fields:
        yield {
            "hello": "hello {sender} > {receiver}",
            "segment": "segment {number} ack {ack}",
            "message": "message {name}",
        }[fields["message"]["kind"]].format_map(fields["message"])


def _details(fields: dict[str, Any]) -> Iterator[str]:
    for key, value in fields.items():
        if key == "records":
            for hop, record in enumerate(value, 1):
                yield f"    record {hop}:"
                yield from (f"        {name}: {_text(item)}" for name, item in record.items())
        elif isinstance(value, dict):
            yield f"    {key}:"
            yield from (f"        {name}: {_text(item)}" for name, item in value.items())
        elif key not in _IN_HEADLINE:
            yield f"    {key}: {_text(value)}"


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.7g}"
    return (value if isinstance(value, str) else json.dumps(value)).replace("\n", "\\n")
