"""Who pays and who is paid, and the bids that cleared prices would have paid."""

from ..results.summary import Summary
from ..results.wording import number, selection
from .page import Page
from .profits import add_profits

_ROWS = 200


def add_settlement(page: Page, summary: Summary) -> None:
    if not summary.operators:
        return
    page.section("Settlement")
    cleared = {"premium": "above the bids €", "uplift": "uplifts €"} if summary.is_cleared else {}
    costs = {"activation_cost": "activation cost €", "interface_payment": "interface payment €"}
    costs |= cleared | {"net_cost": "net cost €"}
    operators = sorted(summary.operators.items(), key=lambda item: -abs(item[1].net_cost))
    page.table(
        "operators",
        ("operator", *costs.values()),
        ((name, *(number(getattr(own, key)) for key in costs)) for name, own in operators[:_ROWS]),
    )
    page.note(selection(_ROWS, len(operators), "operators, those with the largest sums"))
    if not any(own.interface_payment for own in summary.operators.values()):
        page.note(
            "Nothing is paid at an interface here, so any price shown for one is a marginal cost."
        )
    fsps = sorted(summary.fsps.items(), key=lambda item: -abs(item[1].revenue))
    page.table(
        "FSPs",
        ("FSP", "up MWh", "down MWh", *cleared.values(), "revenue €"),
        (
            (
                name,
                number(paid.up_mwh, 3),
                number(paid.down_mwh, 3),
                *(number(getattr(paid, key)) for key in (*cleared, "revenue")),
            )
            for name, paid in fsps[:_ROWS]
        ),
    )
    how = "their bus's price, with an uplift up to their own" if cleared else "as bid"
    how = "their true cost" if summary.options.get("settlement") == "cost" else how
    page.note(
        f"Bids are paid {how}, by whoever clears them; a negative revenue is paid by the FSP."
        + " The sums are of both markets." * any(own.stage == "real-time" for own in summary.stages)
        + selection(_ROWS, len(fsps), "FSPs, those with the largest sums")
    )
    if cleared:
        page.note(f"{summary.at_cleared_prices}.")
        _add_rejected(page, summary)
    add_profits(page, summary)


def _add_rejected(page: Page, summary: Summary) -> None:
    if not (shown := summary.rejected[:_ROWS]):
        return
    page.table(
        "rejected in the money",
        ("bid", "FSP", "grid", "period", "layer", "direction", "MW", "its price", "cleared price"),
        (
            (
                *(bid.bid, bid.fsp, bid.operator, str(bid.period), str(bid.layer), bid.direction),
                *(number(bid.volume_mw, 3), number(bid.price), number(bid.cleared_price)),
            )
            for bid in shown
        ),
    )
    page.note(selection(len(shown), len(summary.rejected), "rejected bids, the earliest"))
