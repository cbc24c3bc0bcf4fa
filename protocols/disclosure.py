"""What each message gives away."""

from . import messages as m

KINDS = (
    "grids",
    "equivalents",
    "bids",
    "curve points",
    "cuts",
    "prices",
    "flows",
    "awards",
    "other",
)


def contents(message: m.Message | None) -> dict[str, int]:
    """How many items of each kind a message holds. Its bytes count toward the first kind."""
    match message:
        case m.GridAndBids():
            return {"grids": 1, "bids": len(message.offers)}
        case m.Bids():
            return {"bids": len(message.bids) + len(message.layer_2_bids or ())}
        case m.ForwardedBids():
            return {"bids": len(message.offers), "flows": 1}
        case m.CostCurve():
            return {"curve points": len(message.curve.points)}
        case m.StepCosts() | m.StepPrices():
            return {"curve points": len(message.points)}
        case m.Units():
            return {"bids": len(message.units)}
        case m.Dispatch():
            return {"awards": len(message.output_mw), "prices": len(message.prices)}
        case m.ZonalDemand():
            return {"flows": len(message.mw)}
        case m.TrueFlows():
            return {"flows": len(message.flows_mw)}
        case m.BoundaryEquivalent():
            return {"equivalents": 1}
        case m.Cut():
            return {"cuts": 1}
        case m.NewPrices():
            return {"prices": len(message.prices)}
        case m.DownSums():
            return {"prices": 1}
        case m.InterfacePrice() | m.PricedProposal():
            return {"prices": 1, "flows": 1}
        case m.SetPoint():
            return {"flows": 1, "prices": int(message.price is not None)}
        case m.Reach():
            return {"flows": 2}
        case m.Layer1Result() | m.Schedule() | m.Proposal() | m.FlowWish() | m.MeteredFlow():
            return {"flows": 1}
        case m.Activations():
            return {"awards": len(message.mw), "prices": len(message.nodal_prices or ())}
        case m.Awards() | m.Layer1Awards():
            return {"awards": len(message.awards)}
    return {"other": 1}


def lesson(message: m.Message | None) -> str:
    """What the receiver can work out from a message of this type."""
    match message:
        case m.GridAndBids(grid=grid):
            size = f"{len(grid.buses)} buses and {len(grid.lines)} lines"
            return f"the whole grid, {size}, with its loads, its limits and each bid's bus"
        case m.ZonalDemand():
            return "the net demand in each bidding zone"
        case m.Units():
            return "each plant's zone, capacity and costs"
        case m.Dispatch():
            return "its own plants' schedules, and the prices in their zones"
        case m.BoundaryEquivalent():
            return "the reactances between the substations, and how the load lies between them"
        case m.TrueFlows():
            return "the true flow at each substation"
        case m.MeteredFlow():
            return "the true interface flow, and so the change in the grid's losses"
        case m.Bids(links=(_, *_)):
            return (
                "each bid's name, bus, volume and price; the energy that assets have and can take"
            )
        case m.ForwardedBids(links=(_, *_)):
            return "the interface flow; each forwarded volume and price; which bids share energy"
        case m.Bids():
            return "each bid's name, bus, volume and price"
        case m.ForwardedBids():
            return "the interface flow, and each forwarded volume and price, with no bus or owner"
        case m.CostCurve():
            return "the safe flows and their least cost; slopes are bid prices or mixes of them"
        case m.StepCosts():
            return "the least cost of some safe flows; a step within one bid shows its price"
        case m.StepPrices():
            return "the marginal price at some safe flows, which is often a bid's price"
        case m.Reach():
            return "the lowest and highest safe interface flow"
        case m.Cut():
            return "the least cost and marginal price at each proposed flow"
        case m.FlowWish():
            return "a marginal price at each wished flow, from the penalty and the price"
        case m.DownSums():
            return "the total volume and mean price of the down bids"
        case m.Layer1Result() | m.Schedule():
            return "the interface flow"
        case m.InterfacePrice() | m.PricedProposal() | m.SetPoint(price=float()):
            return "the flow that the TSO wants, and what flow is worth to it"
        case m.SetPoint() | m.Proposal():
            return "the flow that the TSO wants"
        case m.Activations():
            return "which bids the TSO bought, which brackets its marginal price"
        case m.Awards(notices=(_, *_)):
            return "its own awards, and which of its bids were held back"
        case m.Awards() | m.Layer1Awards():
            return "its own awards"
        case m.NewPrices():
            return "new prices for what Layer 1 left"
    return "whatever the scheme's own messages hold; see `flexrelay trace --full`"
