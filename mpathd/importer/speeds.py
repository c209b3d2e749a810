"""Link speeds as network maps spell them."""

import re

_PREFIX = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_NUMBER = r"\d+(?:[.,]\d+)*"
_UNIT = r"(?:[kmgt]?(?:bits?|bps|b/s)|[kmgt]b?\b|gig|gbe|ge\b)"
_RATE = re.compile(
    rf"(?:({_NUMBER}) ?(?:([kmgt])[a-z/]* ?)?(?:-|\u2013|to) ?)?({_NUMBER}) ?({_UNIT})"
)
_TIMES = re.compile(r"\b(\d+) ?[x*\u00d7] ?")
_OPTICAL = re.compile(r"\b(oc|sts|stm)[- ]?(\d+)")
_NAMED = {
    r"\b(t|ds)-?1\b": 1.544e6,
    r"\b(t|ds)-?3\b": 44.736e6,
    r"\be-?1\b": 2.048e6,
    r"\be-?3\b": 34.368e6,
    r"\bfast ?ethernet|\bfe\b": 100e6,
    r"\bgig(abit)?[ -]?e|\bgb?e\b": 1e9,
}


def _value(text: str) -> float:
    if re.fullmatch(r"\d{1,3}(,\d{3})+", text):
        return float(text.replace(",", ""))
    return float(text.replace(",", "."))


def read_speed(text: str) -> float | None:
    """The bit/s of "OC-192c", "2x10GE" or "34-155 Mbps" (a range's lower end), if it has any."""
    text = " ".join(text[:100].lower().split())
    count = 1
    if match := _TIMES.search(text):
        count, text = int(match[1]), text[match.end() :]
    if match := _RATE.search(text):
        prefix = match[2] or match[4][0].replace("b", "")
        try:
            return count * _value(match[1] or match[3]) * _PREFIX[prefix] or None
        except ValueError:
            return None
    if match := _OPTICAL.search(text):
        return count * int(match[2]) * (155.52e6 if match[1] == "stm" else 51.84e6) or None
    return next((count * rate for name, rate in _NAMED.items() if re.search(name, text)), None)
