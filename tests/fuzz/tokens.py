"""Mutations that keep text well-formed. Nearly all changes of single bytes die as syntax errors."""

import re

_TOKEN = re.compile(rb'"[^"\n]*"|[\w.+-]+')
_NUMBER = re.compile(rb"(?<![A-Za-z_])\d+(?:\.\d+)?")
_NUMBERS = (
    "0 -0.0 -1 1 2 0.5 249 250 65536 1e-9 5e-324 1e-400 1e30 1e308 1e999 nan inf -inf NaN Infinity "
    f"{2**31} {2**53 - 1} {2**63} {2**64} {10**400} \u0663 \u00b2 1_0 0x10"
).split()
_VALUES = (
    r'true null [] {} [[]] [1,2] ["a","a"] [{}] {"a":1} {a=1} 1979-05-27 07:32:00 "" "." "a" "b" '
    r'"\u0000" "\ud800" "\n" "\u001b[2J" "{0}%s" "::" "0.0.0.0/0" "fe80::1%x" "[::1]:0" "1-0" "~x" '
    r'"none" "greedy" "0s" "0bit" "100%" "1e308Tbit" "1e-320s" &#0; &x; ' + f'"{"x" * 300}"'
).split()


def mutate(data, random):
    """Replace a number or a word, or drop or repeat a line."""
    choice = random.randrange(6)
    if choice == 0:
        lines = data.split(b"\n")
        at = random.randrange(len(lines))
        lines[at : at + 1] = random.choice([[], [lines[at], random.choice(lines)]])
        return b"\n".join(lines)
    found = list((_NUMBER if choice < 3 else _TOKEN).finditer(data))
    if not found:
        return data
    old, new = random.choice(found), random.choice(found)[0]
    if choice < 5:
        new = random.choice(_VALUES if choice > 2 else _NUMBERS).encode()
    return data[: old.start()] + new + data[old.end() :]
