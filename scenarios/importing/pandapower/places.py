"""Where a pandapower net's buses are: in GeoJSON since version 3, and before that in a table."""

from contextlib import suppress

from ....market.errors import InputError
from ..labels import place_at
from .tables import Tables, parse


def bus_places(tables: Tables) -> dict[str, tuple[float, float] | None]:
    places = {}
    with suppress(InputError):
        for row in tables.all("bus_geodata"):
            places[row.index] = place_at(row.cells.get("x"), row.cells.get("y"))
    for bus in tables.all("bus"):
        geo = bus.cells.get("geo")
        with suppress(InputError):
            match parse(geo, bus.place) if isinstance(geo, str) else geo:
                case {"coordinates": [x, y, *_]}:
                    places[bus.index] = place_at(x, y)
    return places
