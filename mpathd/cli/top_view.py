"""What `mpathd top` shows: a sample as lines of text that fit a screen. No I/O."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from mpathd.cli.cells import STATE_STYLES, Json, figure, mbit, ms, route_text
from mpathd.config.errors import printable
from mpathd.daemon.faults import describe_faults

_BAR = 10
_GAP = "  "
_NARROWEST = 6
_UNLIMITED = 10_000
_KEYS = "q quit   1 links   2 flows   3 splits   0 all   Up Down PgUp PgDn scroll"


@dataclass
class Section:
    """A heading that starts with ">" marks a column of numbers, which is never cut."""

    headings: Sequence[str]
    rows: list[Sequence[str]]
    empty: str

    def lines(self, width: int, start: int, count: int) -> list[Text]:
        """The heading and `count` rows."""
        if not self.rows:
            return [Text(self.empty, "dim")]
        titles = [heading.removeprefix(">") for heading in self.headings]
        rows = [
            [printable(cell, keep="") for cell in row] for row in self.rows[start : start + count]
        ]
        widths = [max(map(cell_len, column)) for column in zip(titles, *rows, strict=True)]
        names = [n for n, title in enumerate(self.headings) if title[:1] not in (">", "")]
        names = [n for n in names if titles[n] != "State"]
        while sum(widths) + len(_GAP) * (len(widths) - 1) > width:
            widest = max(names, key=widths.__getitem__)
            if widths[widest] > _NARROWEST * 2 or (widths[widest] > _NARROWEST and all(titles)):
                widths[widest] -= 1
            elif len(titles) > names[-1] + 1:  # whole columns: half a number would mislead
                titles.pop()
                widths.pop()
            else:
                break
        heading = self._line(titles, widths)
        heading.pad_right(max(0, width - heading.cell_len) if width < _UNLIMITED else 0)
        heading.stylize("reverse")
        return [heading, *(self._line(row, widths) for row in rows)]

    def _line(self, cells: Sequence[str], widths: Sequence[int]) -> Text:
        parts = []
        for heading, cell, width in zip(self.headings, cells, widths, strict=False):
            style = STATE_STYLES.get(cell, "") if heading == "State" else "" if heading else "cyan"
            parts.append(
                Text(cell.rjust(width) if heading[:1] == ">" else _fit(cell, width), style)
            )
        line = Text(_GAP).join(parts)
        line.rstrip()
        return line


def _fit(text: str, width: int) -> str:
    """Cut in the middle: long names, and paths, tend to differ at their ends."""
    if cell_len(text) > width:
        tail = set_cell_size(text[::-1], (width - 2) // 2)[::-1]
        text = set_cell_size(text, width - 2 - cell_len(tail)) + ".." + tail
    return set_cell_size(text, width)


def _percent(fraction: float | None) -> str:
    return "-" if fraction is None else f"{100 * fraction:.0f}"


def _bar(fraction: float | None) -> str:
    return "" if fraction is None else ("#" * round(_BAR * min(fraction, 1))).ljust(_BAR, ".")


def _links(links: list[Json]) -> Section:
    return Section(
        ("Link", "Peer", "State", ">Mbit/s", ">Limit", ">Queue ms", ">RTT ms", ">Loss %", ""),
        [
            (link["name"], link["peer"] or "-", link["state"], mbit(link["load_bps"]))
            + (mbit(link["shaper_bps"]), ms(link["queue_delay_s"]), ms(link["rtt_s"]))
            + (figure(link["loss"], 100), _bar(link["utilisation"]))
            for link in sorted(links, key=lambda link: link["state"] == "up")
        ],
        "No links.",
    )


def _flows(flows: list[Json]) -> Section:
    return Section(
        ("Flow", "To", "Controller", ">Mbit/s", ">Demand", ">Allowed", ">Paths", ">Drops"),
        [
            (flow["name"], flow["to"], flow["controller"], mbit(flow["rate_bps"]))
            + (mbit(flow["demand_bps"]), mbit(flow["allowed_bps"]))
            + (f"{sum(p['state'] == 'active' for p in flow['paths'])}/{len(flow['paths'])}",)
            + (str(flow["drops"]),)
            for flow in flows
        ],
        "No flows. One appears for each node that this node can send to.",
    )


def _paths(flows: list[Json]) -> Section:
    return Section(
        ("Split of", "Path", "State", ">Mbit/s", ">RTT ms", ">Share %", ""),
        [
            (flow["name"], route_text(path), path["state"], mbit(path["rate_bps"]))
            + (ms(path["rtt_s"]), _percent(path["share"]), _bar(path["share"]))
            for flow in flows
            for path in flow["paths"]
        ],
        "No paths.",
    )


def _next_hops(sample: Json, flows: list[Json]) -> Section:
    peers = {link["name"]: link["peer"] for link in sample["links"]}
    busy = {flow["to"] for flow in flows if flow["demand_bps"]}
    return Section(
        ("Split to", "Next hop", "Link", "State", ">Price", ">Share %", ""),
        [
            (route["to"], peers.get(hop["link"]) or "-", hop["link"])
            + ("blocked" if hop["blocked"] else "active" if hop["share"] else "standby",)
            + ("-" if hop["price"] is None else f"{hop['price']:.3g}",)
            + (_percent(hop["share"]), _bar(hop["share"]))
            for route in sorted(sample["routes"], key=lambda route: route["to"] not in busy)
            for hop in route["next_hops"]
        ],
        "No next hops.",
    )


def _sections(sample: Json) -> list[Section]:
    # Busy before idle, and no finer: rows sorted by rate would trade places at every sample.
    flows = sorted(sample["flows"], key=lambda flow: not flow["demand_bps"])
    splits = _next_hops(sample, flows) if sample["routes"] else _paths(flows)
    return [_links(sample["links"]), _flows(flows), splits]


def _summary(status: Json) -> list[Text]:
    minutes, seconds = divmod(int(status["uptime_s"]), 60)
    facts = (
        f"   {status['controller']}   {status['links_up']}/{status['links_total']} links up   "
        f"{status['nodes']} nodes   running {minutes // 60}:{minutes % 60:02}:{seconds:02}"
    )
    lines = [Text.assemble((printable(status["name"], keep=""), "bold"), printable(facts, keep=""))]
    notes = [(f"controller failure: {text}", "red") for text in status["failures"]]
    notes += [(text, "red") for text in describe_faults(status)]
    notes += [(f"warning: {text}", "yellow") for text in status["warnings"]]
    if notes:
        count = f"(1 of {len(notes)}, see `mpathd status`) " if len(notes) > 1 else ""
        lines.append(Text(count + printable(notes[0][0], keep=""), notes[0][1]))
    return lines


def listing(sample: Json) -> list[Text]:
    """The whole sample, with nothing cut."""
    lines = _summary(sample["status"])
    for section in _sections(sample):
        lines += [Text(), *section.lines(_UNLIMITED, 0, len(section.rows))]
    return lines


def _share(room: int, wanted: list[int]) -> list[int]:
    """Divide rows evenly, giving none more than it wants."""
    given = [0] * len(wanted)
    for done, index in enumerate(sorted(range(len(wanted)), key=wanted.__getitem__)):
        given[index] = min(wanted[index], max(1, room // (len(wanted) - done)))
        room -= given[index]
    return given


@dataclass
class View:
    """Which table is shown (0 for all), and how far it is scrolled."""

    table: int = 0
    offset: int = 0
    page: int = 1

    def frame(self, sample: Json, problem: str | None, width: int, height: int) -> list[Text]:
        """Exactly `height` lines, none wider than `width`."""
        lines = _summary(sample["status"])
        if len(lines) > 1:
            parts = textwrap.wrap(lines[1].plain, width, max_lines=2, placeholder="…")
            lines[1:] = [Text(part, lines[1].style) for part in parts]
        if problem:
            lines[1:] = [
                Text("No answer; still trying. These figures are old.", "bold red"),
                Text(_fit(printable(problem, keep=""), max(width, _NARROWEST)), "red"),
            ]
        sections = _sections(sample)
        if self.table:
            sections = [sections[self.table - 1]]
        sizes = [len(section.rows) for section in sections]
        # Besides the keys and the headings, a line above and below each table.
        counts = _share(height - len(lines) - 2 - 2 * len(sections), sizes)
        self.page = max(1, min((c for c, s in zip(counts, sizes, strict=True) if c < s), default=1))
        hidden = [size - count for size, count in zip(sizes, counts, strict=True)]
        self.offset = max(0, min(self.offset, max(hidden)))
        lines.append(Text())
        for section, count, spare in zip(sections, counts, hidden, strict=True):
            start = min(self.offset, spare)
            for line in section.lines(width, start, count):
                line.stylize("dim" if problem else "")
                lines.append(line)
            place = f"rows {start + 1}-{start + count} of {count + spare}" if spare else ""
            lines.append(Text(place.rjust(width), "dim"))
        lines = (lines + [Text()] * height)[: height - 1] + [Text(_KEYS, "dim")]
        for line in lines:
            line.truncate(width, overflow="ellipsis")
        return lines

    def press(self, key: str) -> None:
        """Act on a character, or on the end of a key's escape sequence, such as "[A"."""
        moves = {
            ("[A", "OA", "k"): -1,
            ("[B", "OB", "j"): 1,
            ("[5~", "b"): -self.page,
            ("[6~", " "): self.page,
            ("[H", "OH", "[1~", "g"): -self.offset,
            ("[F", "OF", "[4~", "G"): _UNLIMITED**2,
        }
        if key in ("\t", "0", "1", "2", "3"):
            self.table, self.offset = (self.table + 1) % 4 if key == "\t" else int(key), 0
        self.offset += sum(step for keys, step in moves.items() if key in keys)
