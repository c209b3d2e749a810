"""Reads the host's firewalls, and follows a packet through them on paper.

Only what is sure is reported. A rule with a match that is not understood may or may not apply.
"""

import json
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from ipaddress import ip_address, ip_network
from typing import Any, NamedTuple

from mpathd.config.network import IPAddress
from mpathd.daemon.host import firewall

ACCEPT, DROP, NAT, RETURN = "accept", "drop", "nat", "return"

_VERDICTS = {"accept": ACCEPT, "drop": DROP, "reject": DROP, "return": RETURN}
_VERDICTS |= dict.fromkeys(("masquerade", "snat"), NAT)
_FAMILIES = {"ip": (4,), "ip6": (6,), "inet": (4, 6)}
_NO_EFFECT = {"counter", "log", "comment", "mangle"}
_OPTIONS = {"-i": "iifname", "-o": "oifname", "-s": "saddr", "-d": "daddr", "-p": "l4proto"}
_OPTIONS |= {"--dport": "dport", "--dports": "dport", "--ctstate": "state", "--state": "state"}
_SAVERS = {
    4: ("iptables-save", "iptables-legacy-save"),
    6: ("ip6tables-save", "ip6tables-legacy-save"),
}
_DEEPEST = 16  # jumps, as in the kernel


class Packet(NamedTuple):
    iifname: str
    oifname: str
    saddr: IPAddress
    daddr: IPAddress
    l4proto: str
    dport: int
    state: str

    def reply(self) -> "Packet":
        ends = self.oifname, self.iifname, self.daddr, self.saddr
        return Packet(*ends, self.l4proto, 50000, "established")


class Match(NamedTuple):
    key: str  # a field of `Packet`, or "version"; any other is not understood
    values: list[Any]
    negated: bool = False


@dataclass
class Rule:
    matches: list[Match] = field(default_factory=list)
    verdict: str | None = None
    jump: str | None = None  # with the verdict RETURN, this is a goto


@dataclass
class Chain:
    name: str  # for people
    versions: tuple[int, ...]
    hook: str | None = None
    policy: str = ACCEPT
    rules: list[Rule] = field(default_factory=list)


Table = dict[str, Chain]


def read() -> list[Table] | None:
    """None if no firewall can be read. Those of iptables may appear twice, by nft too."""
    listing = _output("nft", "--json", "list", "ruleset")
    saved = [(x, _output(name)) for x, names in _SAVERS.items() for name in names]
    if listing is None and all(text is None for _, text in saved):
        return None
    tables = from_nft(listing) if listing else []
    return tables + [table for x, text in saved if text for table in from_iptables(text, x)]


def dropper(tables: list[Table], hook: str, packet: Packet) -> Chain | None:
    """A chain that surely drops the packet."""
    return next((chain for chain, fates in _pass(tables, hook, packet) if fates == {DROP}), None)


def may_translate(tables: list[Table], packet: Packet) -> bool:
    return any(NAT in fates for _, fates in _pass(tables, "postrouting", packet))


def _pass(tables: list[Table], hook: str, packet: Packet) -> Iterator[tuple[Chain, set[str]]]:
    for table in tables:
        for chain in table.values():
            if chain.hook == hook and packet.saddr.version in chain.versions:
                fates = _fates(table, chain, packet, _DEEPEST)
                yield chain, {chain.policy if fate == RETURN else fate for fate in fates}


def _fates(table: Table, chain: Chain, packet: Packet, depth: int) -> set[str]:
    fates: set[str] = set()
    for rule in chain.rules:
        held = {_holds(match, packet) for match in rule.matches}
        if False in held:
            continue
        verdicts = {rule.verdict}
        if rule.jump in table and depth:
            inner = _fates(table, table[rule.jump], packet, depth - 1)
            verdicts = {rule.verdict if fate == RETURN else fate for fate in inner}
        fates.update(filter(None, verdicts))
        if None not in held | verdicts:
            return fates
    return fates | {RETURN}


def _holds(match: Match, packet: Packet) -> bool | None:
    actual = (packet._asdict() | {"version": packet.saddr.version}).get(match.key)
    found = {None if actual is None else _equals(actual, value) for value in match.values}
    if True in found or None not in found:
        return (True in found) != match.negated
    return None


def _equals(actual: Any, value: Any) -> bool | None:
    with suppress(ValueError, TypeError):
        if isinstance(actual, str):
            return fnmatchcase(actual, value) if value[:1] not in ("@", "") else None
        if isinstance(actual, int):
            low, high = value if isinstance(value, list) else (value, value)
            return int(low) <= actual <= int(high)
        if isinstance(value, list):
            return bool(ip_address(value[0]) <= actual <= ip_address(value[1]))
        return actual in ip_network(value, strict=False)
    return None


def from_nft(listing: str) -> list[Table]:
    tables: dict[tuple[str, str], Table] = {}
    items = json.loads(listing)["nftables"]
    for kind, item in (pair for entry in items for pair in entry.items()):
        if kind not in ("chain", "rule") or item["table"] == firewall.TABLE:
            continue
        table = tables.setdefault((item["family"], item["table"]), {})
        if kind == "rule":
            table[item["chain"]].rules.append(_nft_rule(item["expr"]))
            continue
        name = f"the chain {item['name']} of the table {item['family']} {item['table']}"
        hook, policy = item.get("hook"), item.get("policy", ACCEPT)
        table[item["name"]] = Chain(name, _FAMILIES.get(item["family"], ()), hook, policy)
    return list(tables.values())


def _nft_rule(expressions: list[dict[str, Any]]) -> Rule:
    rule = Rule()
    for kind, body in (pair for expression in expressions for pair in expression.items()):
        if kind == "xt" and body and body["type"] == "target":
            rule.verdict = _VERDICTS.get(body["name"].lower())
        elif kind in _VERDICTS:
            rule.verdict = _VERDICTS[kind]
        elif kind in ("jump", "goto"):
            rule.jump, rule.verdict = body["target"], RETURN if kind == "goto" else None
        elif kind == "match" and body["op"] in ("==", "!=", "in"):
            rule.matches += _nft_matches(
                body["left"], _nft_values(body["right"]), body["op"] == "!="
            )
        elif kind not in _NO_EFFECT:  # such as a map of verdicts, or a queue
            rule.matches.append(Match(kind, [None]))
            rule.verdict = rule.verdict or (ACCEPT if kind in ("vmap", "queue") else None)
    return rule


def _nft_matches(left: Any, values: list[Any], negated: bool) -> list[Match]:
    match left:
        case {"meta": {"key": "nfproto"}}:
            return [Match("version", [str(value)[-1] for value in values], negated)]
        case {"meta": {"key": "iif" | "oif" as key}}:
            return [Match(f"{key}name", values, negated)]
        case {"meta": {"key": key}} | {"ct": {"key": "state" as key}}:
            return [Match(key, values, negated)]
        case {"payload": {"protocol": "ip" | "ip6" as protocol, "field": key}}:
            key = "l4proto" if key in ("protocol", "nexthdr") else key
            return [Match("version", [*_FAMILIES[protocol]]), Match(key, values, negated)]
        case {"payload": {"protocol": protocol, "field": key}}:
            implied = Match("l4proto", ["*" if protocol == "th" else protocol])
            return [implied, Match(key, values, negated)]
    return [Match("", [None])]


def _nft_values(right: Any) -> list[Any]:
    match right:
        case {"set": list(items)} | list(items):
            return [value for item in items for value in _nft_values(item)]
        case {"prefix": {"addr": address, "len": length}}:
            return [f"{address}/{length}"]
        case {"range": bounds}:
            return [bounds]
    return [right if isinstance(right, str | int) else None]


def from_iptables(saved: str, version: int) -> list[Table]:
    tables: list[Table] = []
    name = ""
    for line in saved.splitlines():
        if line.startswith("*"):
            name = line[1:]
            tables.append({})
        elif line.startswith(":"):
            chain, policy = line[1:].split()[:2]
            hook = None if policy == "-" else chain.lower()
            title = f"the chain {chain} of iptables' table {name}"
            tables[-1][chain] = Chain(title, (version,), hook, policy.lower())
        elif line.startswith("-A "):
            _, chain, *words = shlex.split(line)
            tables[-1][chain].rules.append(_iptables_rule(words))
    return tables


def _iptables_rule(words: list[str]) -> Rule:
    rule = Rule()
    for before, word, value in zip(["", *words], words, [*words[1:], ""], strict=False):
        if word in ("-j", "-g"):
            rule.jump, rule.verdict = (
                value,
                _VERDICTS.get(value.lower(), RETURN if word == "-g" else None),
            )
            break
        if word in _OPTIONS:
            key = _OPTIONS[word]
            text = value.replace("+", "*") if key.endswith("name") else value.lower()
            values = [x.split(":") if key == "dport" and ":" in x else x for x in text.split(",")]
            rule.matches.append(Match(key, values, before == "!"))
        elif word.startswith("--") and word != "--comment":
            rule.matches.append(Match(word, [None]))
    return rule


def _output(name: str, *arguments: str) -> str | None:
    if (program := firewall.find(name)) is None:
        return None
    done = subprocess.run([program, *arguments], capture_output=True, text=True, errors="replace")
    return None if done.returncode else done.stdout
