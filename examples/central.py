"""A central controller: ten times a second, a linear program sets every flow's rates."""

from itertools import pairwise

from scipy.optimize import linprog

import mpathd

simulation = mpathd.start_simulation(mpathd.load_scenario("abilene-uniform", duration="2s"))
simulation.step(seconds=0.2)  # until the ingresses have measured their demands

while not simulation.done:
    flows = simulation.flows
    links = [link for link in simulation.links if link.up]
    paths = [(name, set(pairwise(p.nodes))) for name, flow in flows.items() for p in flow.paths]
    # The variables are each path's part of its flow, and last the peak utilisation.
    loads = [
        [flows[name].demand / x.capacity * ((x.source, x.target) in hops) for name, hops in paths]
        for x in links
    ]
    wholes = [[owner == name for owner, _ in paths] + [0] for name in flows]
    cost = [0] * len(paths) + [1]
    parts = linprog(cost, [[*row, -1] for row in loads], [0] * len(links), wholes, [1] * len(flows))
    rates = {name: [] for name in flows}
    for (name, _), part in zip(paths, parts.x[:-1], strict=True):
        rates[name].append(2 * part * flows[name].demand)  # with room for the demand to grow
    simulation.step(rates, seconds=0.1)

result = simulation.result()
(row,) = mpathd.rows(result)
print(f"peak {row['max_utilisation']}, and at best {row['optimum_max_utilisation']}")
