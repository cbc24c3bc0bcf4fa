"""Two schemes and a strategy that use all that `flexrelay.study.extend` exports."""

from flexrelay.study.extend import (
    Bid,
    CostCurve,
    Dso,
    LayeredScheme,
    Message,
    Reach,
    Repeat,
    Scheme,
    SetPoint,
    Strategy,
    Trim,
    Tso,
    clear_layer_1,
    forward,
    replace,
)


class Halves(LayeredScheme):
    """Forwards half of each bid."""

    name = "halves"

    async def dso(self, dso: Dso):
        await clear_layer_1(dso)
        bids = dso.layer_2_bids()
        await forward(dso, bids, {k: Trim(b.volume_mw / 2, "half", "") for k, b in bids.items()})


class Question(Message, frozen=True):
    share: float


class Answer(Message, frozen=True):
    flow_mw: float
    cost: float


class Asking(Scheme):
    """The TSO takes one DSO's curve, and asks the others for the cost of three flows."""

    name = "asking"
    allowed = (
        ("dso", Reach, "tso"),
        ("dso", CostCurve, "tso"),
        Repeat(("tso", Question, "dso"), ("dso", Answer, "tso")),
        ("tso", SetPoint, "dso"),
    )

    async def dso(self, dso: Dso):
        market = dso.market()
        low_mw, high_mw = market.reach()
        assert dso.interface.min_mw <= low_mw and dso.grid.buses and dso.system.name
        assert low_mw <= market.clear_at_price(0, dso.flow_mw).flow_mw + 1e-9
        dso.send(dso.tso, Reach(low_mw, high_mw))
        dso.send(dso.tso, CostCurve(market.curve()))
        while isinstance(order := await dso.receive(dso.tso, Question, SetPoint), Question):
            flow_mw = low_mw + order.share * (high_mw - low_mw)
            dso.send(dso.tso, Answer(flow_mw, market.cost_at(flow_mw)))
        dso.activate(market.clear_at_flow(order.flow_mw))

    async def tso(self, tso: Tso):
        market, points = tso.market(), {name: [] for name in tso.dsos}
        for name, reach in (await tso.gather(Reach)).items():
            market.add_reach(name, reach.low_mw, reach.high_mw)
        curves = await tso.gather(CostCurve)
        for share in (0.1, 0.5, 0.9):
            for name in tso.dsos:
                tso.send(name, Question(share))
            for name, answer in (await tso.gather(Answer)).items():
                points[name].append((answer.flow_mw, answer.cost))
        first, *others = tso.dsos
        market.add_curve(first, curves[first].curve)
        for name in others:
            market.add_steps(name, points[name])
        tso.set_flows(market.clear())


class Moody(Strategy):
    """Asks a random bit more, and more again after each award."""

    name = "moody"
    awards = 0

    def offer(self, bid: Bid):
        if bid.direction == "down":
            return bid
        return replace(bid, price=bid.price * self.rng.uniform(1, 1.1) + self.awards)

    def reprice(self, bid: Bid, awarded_mw):
        return bid.price + awarded_mw

    def learn(self, bid: Bid, awarded_mw):
        self.awards += awarded_mw > 0
