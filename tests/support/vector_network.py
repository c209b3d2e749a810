"""Routers joined by unreliable links in virtual time, checked for loops after every event."""

import itertools
import random
from graphlib import TopologicalSorter

from mpathd.routing.vector.router import Gains, Router
from mpathd.sim.vector_network import VectorNetwork

GAINS = Gains(0.25, 15, 0.01)


class Network(VectorNetwork):
    """Nodes are numbers, and a link's tag is the number of the node at its far end."""

    def __init__(self, edges, seed=0, gains=GAINS):
        super().__init__(dict.fromkeys(n for edge in edges for n in edge), gains)
        self.random = random.Random(seed)
        self.gains = gains
        self.loss = self.copies = self.jitter = self.lag = 0.0
        self.delay = 0.01
        self.wakeups = 0
        self.prices = {n: {} for n in self.routers}
        self.tables = {n: {} for n in self.routers}  # as installed from `drain`
        self.session = {}  # (node, neighbour): the session of the link
        self.joined = {}  # (node, neighbour): the session for which the node called link_up
        self.alarms, self.paused_until = {}, {}
        self.stepping = set()
        self.sessions = itertools.count()
        for a, b in edges:
            self.connect(a, b)

    def later(self, delay, action, node, *args):
        self.schedule(self.now + delay, self._act, action, node, *args)

    def _act(self, action, node, *args):
        if (resumes := self.paused_until.get(node, 0)) > self.now:
            self.schedule(resumes, self._act, action, node, *args)
        else:
            action(node, *args)

    def run(self, seconds):
        self.run_until(self.now + seconds)

    def connect(self, a, b):
        self._change(a, b, next(self.sessions))

    def cut(self, a, b):
        self._change(a, b, None)

    def restart(self, node):
        self.routers[node] = Router(str(node), self.gains)
        self.tables[node] = {}
        for (a, b), session in list(self.session.items()):
            if a == node:
                self.joined[a, b] = None
                if session is not None:
                    self.connect(a, b)

    def pause(self, node, seconds):
        self.paused_until[node] = self.now + seconds

    def bounce(self, a, b):
        """`a` leaves the link and joins it again, unseen by `b`."""
        if self.session[a, b] is not None:
            self.later(0, self._notice, a, b, self.session[a, b])

    def set_prices(self, node, prices):
        self.prices[node] = prices
        self._keep_stepping(node)

    def split(self, node, dest):
        return self.tables[node].get(str(dest), {})

    def _change(self, a, b, session):
        for end in (a, b), (b, a):
            self.session[end] = session
            self.later(self.random.uniform(0, self.lag), self._notice, *end, session)

    def _notice(self, a, b, session):
        if self.session[a, b] == session:
            self.joined[a, b] = session
            self.set_link(a, b, session is not None)
            self.serve(a)
            self._check(self.tables[a])

    def _deliver(self, b, a, session, text):
        # Messages get through even if one end has yet to notice the session.
        if self.session[a, b] == session:
            self.receive(b, a, text)
            assert "malformed" not in self.routers[b].drops
            self.serve(b)

    def _keep_stepping(self, node):
        if node not in self.stepping:
            self.stepping.add(node)
            self.later(self.gains.period, self._step, node)

    def _step(self, node):
        self.stepping.remove(node)
        self.wakeups += 1
        self.routers[node].step(self.now, self.prices[node])
        self.serve(node)

    def _ring(self, node, due):
        if self.alarms.get(node) == due:
            del self.alarms[node]
            self.wakeups += 1
            self.now = max(self.now, due)
            self.serve(node)

    def set_timer(self, node, due):
        assert due > self.now
        if due < self.alarms.get(node, float("inf")):
            self.alarms[node] = due
            self.later(due - self.now, self._ring, node, due)
        if self.routers[node].busy:
            self._keep_stepping(node)

    def install(self, node, destinations):
        router, grown = self.routers[node], []
        for dest in destinations:
            split = {hop.tag: hop.share for hop in router.next_hops(dest) if hop.share}
            assert not split or abs(sum(split.values()) - 1) < 1e-9
            if split.keys() - self.split(node, dest).keys():
                grown.append(dest)
            self.tables[node][dest] = split
        self._check(grown)  # only a new edge can close a loop

    def transmit(self, a, b, text):
        assert len(text) < 1000
        for _ in range(1 + (self.random.random() < self.copies)):
            if self.session[a, b] is not None and self.random.random() >= self.loss:
                delay = self.delay + self.jitter * self.random.random() ** 4
                self.later(delay, self._deliver, b, a, self.session[a, b], text)

    def _check(self, dests):
        for dest in dests:
            graph = {
                a: [b for b in self.split(a, dest) if self._carries_data(a, b)]
                for a in self.routers
            }
            TopologicalSorter(graph).prepare()  # raises CycleError

    def _carries_data(self, a, b):
        session = self.joined.get((a, b))
        return session is not None and session == self.joined.get((b, a))
