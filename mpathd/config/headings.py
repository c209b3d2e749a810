"""What each column of a table holds, by its heading."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from mpathd.config.cells import RATE, SIZE, Measure

_SUFFIX = r"(?:[\s_\-/(\[]+(?:in[ _])?(.*?)[)\]]?)?"
_UNITS = re.compile(r"(?i)(?:(.*)[ _-])?units?")
_LONGEST = 100


class Role(NamedTuple):
    """What a column may hold. Its headings are patterns."""

    name: str
    headings: str
    others: str = "(?!)"  # headings that count only if no column has one of the first kind
    measure: Measure | None = None
    required: bool = True


class Fit(IntEnum):
    """How a heading names a role, from the surest way."""

    HEADING = 0  # "rate", "rate_kbps"
    OTHER = 1  # "goodput"
    UNIT = 2  # "downlink (Mbit/s)"
    UNKNOWN_SUFFIX = 3  # "rate (pps)", "source_node"


@dataclass
class Column:
    role: Role
    place: int
    unit: str = ""
    fit: Fit = Fit.HEADING
    units_at: int | None = None  # the place of a column with each row's unit


class Layout(NamedTuple):
    headings: list[str]  # as many as a row has cells
    columns: list[Column]  # a role comes twice if two headings fit it equally

    @property
    def doubt(self) -> Fit:
        return max(column.fit for column in self.columns if column.role.required)

    @property
    def unused(self) -> list[int]:
        used = {place for column in self.columns for place in (column.place, column.units_at)}
        return [place for place in range(len(self.headings)) if place not in used]

    def lacks(self, roles: Sequence[Role]) -> list[str]:
        found = {column.role for column in self.columns}
        return [f"`{role.name}`" for role in roles if role.required and role not in found]


def fit_of(heading: str, role: Role) -> tuple[Fit, str] | None:
    """With the unit that the heading gives."""
    fits = []
    for fit, pattern in (Fit.HEADING, role.headings), (Fit.OTHER, role.others):
        if found := re.fullmatch(f"(?i)(?:{pattern}){_SUFFIX}", heading):
            unit = found[1] or ""
            if not unit or (role.measure and role.measure.scale(unit)):
                fits.append((fit, unit))
            elif fit == Fit.HEADING or heading.endswith((")", "]")):
                fits.append((Fit.UNKNOWN_SUFFIX, unit))
    if not fits and role.measure and (unit := role.measure.named_in(heading)):
        return Fit.UNIT, unit
    return min(fits, default=None)


def layout_of(headings: list[str], roles: Sequence[Role]) -> Layout:
    """A column called `unit` is that of the rate or the size."""
    free = {n: x for n, x in enumerate(headings) if len(x) <= _LONGEST and x.lower() != x.upper()}
    measured = [role for role in roles if role.measure]
    main = [role for role in roles if role.measure in (RATE, SIZE)]
    units_at: dict[Role, int] = {}
    for place, heading in list(free.items()):
        if found := _UNITS.fullmatch(heading):
            owners = [x for x in measured if fit_of(found[1], x)] if found[1] else main
            if owners and units_at.setdefault(owners[0], place) == place:
                del free[place]
    fits = {
        n: {role: fit for role in roles if (fit := fit_of(heading, role))}
        for n, heading in free.items()
    }
    columns = []
    for role in roles:
        # A heading that suits another role better, as "date" does, comes last among its equals.
        ranked = sorted(
            ((each[role][0], each[role] != min(each.values())), n)
            for n, each in fits.items()
            if role in each
        )
        for rank, place in ranked[:2]:
            if rank == ranked[0][0]:
                unit = fits.pop(place)[role][1]
                columns.append(Column(role, place, unit, rank[0], units_at.get(role)))
    return Layout(headings, columns)
