"""Each link prices itself so that it stays nearly full. Each path buys what its dearest allows."""

from pydantic import Field

from mpathd.controllers.interface import Controller, LinkLaw, Number, Parameters


class MyParams(Parameters):
    target: Number = Field(0.95, gt=0, le=1, description="The utilisation that links aim at.")
    gain: Number = Field(0.4, gt=0, le=1, description="The price's step per feedback loop.")


class MyLink(LinkLaw):
    sharers = 1.0  # how many paths the link behaves as if it had

    def update(self, link):
        excess = min(link.load / link.capacity - self.params.target, 1.0)
        loops = link.dt / max(link.lag, link.dt)
        self.sharers = max(1.0, self.sharers * (1 + self.params.gain * loops * excess))
        return self.sharers / link.capacity


class MyLaw(Controller):
    Params = MyParams
    Link = MyLink

    def update(self, flow):
        rates = []
        for path in flow.paths:
            price = max((hop.price for hop in path.hops), default=0.0)
            # A path has no price until its first probe returns.
            rates.append(1 / price if price > 0 else path.rate)
        return rates
