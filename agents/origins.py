"""How an FSP's report says which asset or fleet has made a bid, among its `bid_places`."""

_BY_AN_ASSET = "the asset "


def as_place(asset: str) -> str:
    return _BY_AN_ASSET + asset


def asset_at(place: str) -> str:
    """Empty for any other place, such as a row of a file."""
    return place.removeprefix(_BY_AN_ASSET) if place.startswith(_BY_AN_ASSET) else ""
