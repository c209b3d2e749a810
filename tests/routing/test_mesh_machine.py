"""Handshakes and flooding in small meshes, through loss, replays, pauses, restarts and reloads."""

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from mesh_network import KEY, Network

from mpathd.routing.linkstate.flooding import AGREE_AFTER, FORGET_AFTER, SWEEP_INTERVAL
from mpathd.routing.paths import nodes

PICKS = st.integers(0, 59)
MOMENTS = st.sampled_from([0, 0.001, 0.003, 0.03, 0.3, 2])
OTHER_KEY = b"o" * 32


class Meshes(RuleBasedStateMachine):
    net = None

    @initialize(
        parents=st.lists(PICKS, min_size=1, max_size=4),
        chords=st.lists(st.tuples(PICKS, PICKS), max_size=3),
        seed=st.integers(0, 999),
    )
    def start(self, parents, chords, seed):
        self.names = names = "abcde"[: len(parents) + 1]
        pairs = [(names[pick % n], names[n]) for n, pick in enumerate(parents, 1)]
        pairs += [(self.node(a), self.node(b)) for a, b in chords if self.node(a) != self.node(b)]
        self.net = Network(pairs, seed=seed)
        self.net.log = []
        self.facts = dict.fromkeys(names, ([], {}))
        self.long_waits = 0

    def node(self, pick):
        return self.names[pick % len(self.names)]

    def wire(self, pick):
        return self.net.wires[pick % len(self.net.wires)]

    @rule(
        loss=st.sampled_from([0, 0.3, 0.7, 1]),
        duplication=st.sampled_from([0, 0.5]),
        jitter=st.sampled_from([0, 0.02, 1.5]),
        then=MOMENTS,
    )
    def change_weather(self, loss, duplication, jitter, then):
        self.net.loss, self.net.duplication, self.net.jitter = loss, duplication, jitter
        self.net.run(then)

    @rule(wire=PICKS, cut=st.booleans(), capacity=st.sampled_from([1e6, 1e8]), then=MOMENTS)
    def change_wire(self, wire, cut, capacity, then):
        self.wire(wire).capacity = capacity
        self.net.cut(wire % len(self.net.wires), cut)
        self.net.run(then)

    @rule(
        node=PICKS,
        size=st.sampled_from([0, 1, 90]),
        note=PICKS,
        restart=st.booleans(),
        then=MOMENTS,
    )
    def announce(self, node, size, note, restart, then):
        node = self.node(node)
        prefixes, notes = [f"10.{note}.{n}.0/24" for n in range(size)], {"n": note} if note else {}
        self.facts[node] = prefixes, notes
        if restart:
            self.net.start(node, prefixes=prefixes, notes=notes)
        else:
            self.net.announce(node, prefixes, notes)
        self.net.run(then)

    @rule(wire=PICKS, side=st.booleans(), then=MOMENTS)
    def replace_link(self, wire, side, then):
        node, tag = self.wire(wire).ends[side]
        self.net.meshes[node].add_link(tag, self.net.ports[node][tag], self.net.now)
        self.net.service(node)
        self.net.run(then)

    @rule(node=PICKS, keys=st.sampled_from([[KEY], [OTHER_KEY, KEY], [KEY, OTHER_KEY]]))
    def change_keys(self, node, keys):
        self.net.meshes[self.node(node)].set_keys(keys)

    @rule(node=PICKS, seconds=st.sampled_from([0.1, 3]))
    def pause(self, node, seconds):
        self.net.pause(self.node(node), seconds)

    @rule(ages=st.lists(st.integers(0, 200), max_size=10), then=MOMENTS)
    def replay(self, ages, then):
        log = self.net.log
        for age in ages if log else ():
            self.net.deliver(*log[-1 - age % len(log)])
        self.net.run(then)

    @precondition(lambda self: self.long_waits < 2)
    @rule(seconds=st.sampled_from([AGREE_AFTER + SWEEP_INTERVAL, FORGET_AFTER]))
    def sleep_until_nodes_are_forgotten(self, seconds):
        """Pauses save the time that minutes of hellos would take."""
        self.long_waits += 1
        for _ in range(round(seconds / SWEEP_INTERVAL)):
            for node in self.names:
                self.net.pause(node, SWEEP_INTERVAL)
            self.net.run(SWEEP_INTERVAL + 0.05)

    @invariant()
    def views_hold_only_real_links(self):
        for node, mesh in self.net.meshes.items():
            assert all(self.net.ports[a][tag] == b for a, b, tag in self.net.view(node))
            assert "malformed" not in mesh.drops

    def teardown(self):
        if (net := self.net) is None:
            return
        net.loss = net.duplication = net.jitter = 0
        for mesh in net.meshes.values():
            mesh.set_keys([KEY])
        assert net.run(12).converged()
        for index in range(len(net.wires)):
            net.cut(index, False)
        assert net.run(8).agreed()
        for wire in net.wires:
            assert net.cookies[wire.ends[0]] == net.cookies[wire.ends[1]] != 0
        for mesh in net.meshes.values():
            assert {
                n: (info.prefixes, info.notes) for n, info in mesh.nodes().items()
            } == self.facts
            for edge in mesh.graph().edges:
                assert edge.capacity == net.wire_at[edge.source, edge.tag].capacity
            for target in self.names.replace(mesh.name, ""):
                routes = [nodes(path) for path in mesh.graph().best_paths(mesh.name, target, 3)]
                assert routes
                assert all(r[-1] == target and len(set(r)) == len(r) for r in routes)
        sent = net.sent
        assert net.run(5).sent == sent


TestMeshes = Meshes.TestCase
