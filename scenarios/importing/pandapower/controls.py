"""Which of a pandapower net's taps move under load, and its devices' reactive limits."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from ....market.errors import InputError
from ..changers import MOST_POSITIONS, by_hand, changer_of, fixed, seems_on_load
from ..network import Changer, Loss
from ..origin import Counterpart
from .branches import Circuit
from .steps import plain
from .tables import Element, Remarks, Tables, parse

_CONTROLLERS = ("DiscreteTapControl", "ContinuousTapControl")


class Controls:
    def __init__(self, tables: Tables, remarks: Remarks) -> None:
        self._remarks = remarks
        self._controlled: dict[str, str] = {}
        """By transformer, the class of its controller."""
        self.controllers: list[str] = []
        for row in tables.all("controller"):
            if row.cells.get("in_service") is not False and (trafos := _transformers_of(row)):
                self._controlled |= {name: str(row.cells["object"]["_class"]) for name in trafos}
                self.controllers.append(row.name)
                remarks.add(
                    "a tap controller's set point is not followed, and its tap is for the markets "
                    "of a grid with voltages to move",
                    row,
                )
        self._curves: defaultdict[str, list[Element]] = defaultdict(list)
        for point in tables.all("q_capability_curve_table"):
            self._curves[point.key("id_q_capability_curve")].append(point)

    def changer(self, trafo: Element, circuit_of: Callable[[Element], Circuit]) -> Changer | None:
        """`circuit_of` gives the winding that has the tap."""
        changer = self._first_changer(trafo, circuit_of)
        if trafo.number("tap2_min", 0) < trafo.number("tap2_max", 0):
            changer = changer or Changer(trafo.name)
            return changer.losing(Loss("a second tap changer stays where it is", trafo.name))
        return changer

    def _first_changer(
        self, trafo: Element, circuit_of: Callable[[Element], Circuit]
    ) -> Changer | None:
        name, controller = trafo.name, self._controlled.get(trafo.name)
        saved = trafo.number("tap_pos", trafo.number("tap_neutral", 0))
        low, high = trafo.number("tap_min", saved), trafo.number("tap_max", saved)
        stated = bool(controller) or trafo.flag("oltc") or trafo.flag("autoTap")
        if not stated and (low == high or trafo.has("autoTap")):
            return None
        kv = min(trafo.number(f"vn_{side}_kv") for side in ("hv", "lv"))
        if not (stated or seems_on_load(high - low + 1, kv)):
            return by_hand(name, " (oltc, or a controller)")
        if not (low <= saved <= high and 0 < high - low < MOST_POSITIONS):
            return fixed(name, "taps stay where they are without a range that holds their tap_pos")
        circuits = {}
        for position in {saved, *map(float, range(math.ceil(low), math.floor(high) + 1))}:
            try:
                circuits[position] = circuit_of(
                    replace(trafo, cells=trafo.cells | {"tap_pos": position})
                )
            except (InputError, ArithmeticError, ValueError):
                return fixed(name, "taps stay where they are if some position has no valid data")
        is_continuous = controller == "ContinuousTapControl" or not saved.is_integer()
        steps = trafo.flag("tap_dependency_table") or not is_continuous
        branches = {at: circuit.branch for at, circuit in circuits.items()}
        changer = changer_of(name, Counterpart(trafo.table, trafo.index), branches, saved, steps)
        rests = [circuit.rest_pu for circuit in circuits.values()]
        if changer.moves and max(abs(rest - rests[0]) for rest in rests) > 1e-12:
            text = "the share of the magnetising current that moves with a tap is left out"
            changer = changer.losing(Loss(text, name))
        return changer if stated else changer.assumed()

    def mvar_limits(self, element: Element, end: str = "") -> tuple[float, float] | None:
        """On what it injects. `end` is that of a DC line."""
        columns = [f"{way}_q_{end}{'_' * bool(end)}mvar" for way in ("min", "max")]
        low, high = element.number(columns[0], -math.inf), element.number(columns[1], math.inf)
        if element.flag("reactive_capability_curve") and (
            points := self._curves.get(element.key("id_q_capability_characteristic"))
        ):
            text = "a capability curve becomes the reactive range that it has at every output"
            self._remarks.add(text, element)
            low = max(point.number("q_min_mvar") for point in points)
            high = min(point.number("q_max_mvar") for point in points)
        if (low, high) == (-math.inf, math.inf):
            return None
        if element.table not in ("load", "storage"):
            return low, high
        if element.flag("controllable"):
            return -high, -low
        if low < high:
            text = "loads and storage that are not controllable keep their Mvar, as in pandapower"
            self._remarks.add(text, element)
        return None


def _transformers_of(controller: Element) -> list[str]:
    """Nothing, if it is no tap controller that can be read."""
    try:
        if (saved := controller.cells["object"])["_class"] not in _CONTROLLERS:
            return []
        fields = saved["_object"]
        fields = parse(fields, controller.place) if isinstance(fields, str) else fields
        # pandapower 2 had other names.
        if "tid" in fields:
            table, indices = fields["trafotable"], plain(fields["tid"])
        else:
            table, indices = fields["element"], plain(fields["element_index"])
        return [f"{table} {int(i)}" for i in (indices if isinstance(indices, list) else [indices])]
    except (KeyError, TypeError, ValueError, OverflowError):
        return []
