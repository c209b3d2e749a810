"""Flooding: which records to believe, which neighbours still need them, and when to forget."""

import math
from collections import OrderedDict, deque

from mpathd.routing.linkstate.database import MAX_RECORDS, Database
from mpathd.routing.linkstate.records import Key, Record, Section, encode_forgotten, make_record
from mpathd.wire.control import JSON, Rejected

SWEEP_INTERVAL = 60.0
FORGET_AFTER = 600.0
AGREE_AFTER = FORGET_AFTER / 4  # unreachable this long, a node goes when a neighbour forgets it

# After a restart, a newer record in our own name comes once or twice. CONFLICTS of them in a
# CONFLICT_PERIOD mean that another node has our name, and we then wait before each reissue.
CONFLICTS = 4
CONFLICT_PERIOD = 30.0
CONFLICT_HOLD = 2.0


class Outbox:
    """The keys that one neighbour has yet to be sent. News overtakes the first full copy."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._news: OrderedDict[Key, None] = OrderedDict()
        self._backlog = OrderedDict.fromkeys(database.records)

    @property
    def overflowing(self) -> bool:
        return len(self._news) > 2 * MAX_RECORDS

    def add(self, key: Key) -> None:
        self._backlog.pop(key, None)
        self._news[key] = None

    def discard(self, key: Key) -> None:
        self._backlog.pop(key, None)
        self._news.pop(key, None)

    def pop(self) -> bytes | None:
        queue = self._news or self._backlog
        if not queue:
            return None
        key, _ = queue.popitem(last=False)
        record = self._database.records.get(key)
        return record.data if record else encode_forgotten(key)


class LinkState:
    def __init__(self, name: str, boot: bytes) -> None:
        self.database = Database(name)
        self.outboxes: dict[int, Outbox] = {}
        self.pending: set[int] = set()  # links that may have something to send
        self.changed: set[Section] = set()
        self._name = name
        self._boot = boot
        self._lost: dict[str, float] = {}
        self._next_sweep = -math.inf
        self._conflicts = {section: deque[float](maxlen=CONFLICTS) for section in Section}
        self._held_down: dict[Section, tuple[float, int]] = {}  # when, and which sequence
        self._full_at = -math.inf

    def prepare(self, section: Section, value: JSON, above: int = 0) -> Record:
        """This node's next record for a section. Raises ValueError for a bad value."""
        key = self._name, section
        old = self.database.records.get(key)
        return make_record(key, max(above, old.sequence if old else 0) + 1, self._boot, value)

    def publish(self, record: Record) -> None:
        if record.value != self.database.value(record.key):
            self._flood(record)

    def receive(self, tag: int, record: Record, now: float) -> None:
        key = record.key
        held = self.database.records.get(key)
        if not record.sequence:
            if held:
                self._neighbour_forgot(tag, key, now)
        elif held and held.data == record.data:
            self.outboxes[tag].discard(key)
        elif held and held.supersedes(record):
            return  # ours is queued for this neighbour, or already on its way
        elif key[0] == self._name:
            self._receive_own(record, now)
        else:
            try:
                self._flood(record)
            except Rejected:
                self._full_at = now
                raise
            self.outboxes[tag].discard(key)

    def poll(self, now: float) -> float:
        for section, (due, sequence) in list(self._held_down.items()):
            if due <= now:
                del self._held_down[section]
                self._reissue(section, sequence)
        if self._next_sweep <= now:
            self._next_sweep = now + SWEEP_INTERVAL
            self._sweep(now)
        return min([self._next_sweep, *(due for due, _ in self._held_down.values())])

    def warnings(self, now: float) -> list[str]:
        found = []
        if any(self._duplicated(section, now) for section in Section):
            found.append(f"another node in the mesh is also called {self._name!r}; rename one")
        if now - self._full_at < FORGET_AFTER:
            found.append("the link-state database is full, so some nodes are missing")
        return found

    def _flood(self, record: Record) -> None:
        if self.database.install(record):
            self.changed.add(record.key[1])
        self._lost.pop(record.key[0], None)
        self._offer(record.key)

    def _offer(self, key: Key) -> None:
        for outbox in self.outboxes.values():
            outbox.add(key)
        self.pending.update(self.outboxes)

    def _receive_own(self, record: Record, now: float) -> None:
        """A newer record in our name is from before a restart, or from a duplicate of the name."""
        section = record.key[1]
        self._conflicts[section].append(now)
        if self._duplicated(section, now):
            due, sequence = self._held_down.get(section, (now + CONFLICT_HOLD, 0))
            self._held_down[section] = due, max(sequence, record.sequence)
        else:
            self._reissue(section, record.sequence)

    def _duplicated(self, section: Section, now: float) -> bool:
        times = self._conflicts[section]
        return len(times) == CONFLICTS and now - times[0] < CONFLICT_PERIOD

    def _reissue(self, section: Section, above: int) -> None:
        self._flood(self.prepare(section, self.database.value((self._name, section)), above))

    def _sweep(self, now: float) -> None:
        unreachable = {key[0] for key in self.database.records} - self.database.reachable().keys()
        self._lost = {origin: self._lost.get(origin, now) for origin in sorted(unreachable)}
        for origin, since in list(self._lost.items()):
            if now - since >= FORGET_AFTER:
                self._forget(origin)

    def _forget(self, origin: str) -> None:
        # Neighbours are told, or one that kept the records would not pass them on again when
        # the node returns unchanged.
        del self._lost[origin]
        for key in self.database.forget(origin):
            self._offer(key)

    def _neighbour_forgot(self, tag: int, key: Key, now: float) -> None:
        origin = key[0]
        long_lost = now - self._lost.get(origin, now) >= AGREE_AFTER
        if long_lost and origin not in self.database.reachable():
            self._forget(origin)
        else:
            self.outboxes[tag].add(key)
            self.pending.add(tag)
