"""PyPSA's lines and transformers, with their standard types."""

import math
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ....market.errors import did_you_mean
from ...tables.cells import quoted
from ...tables.size_caps import MAX_MAGNITUDE
from ..changers import MOST_POSITIONS, by_hand, changer_of, fixed, seems_on_load
from ..network import BASE_MVA, Branch, Changer
from ..origin import Counterpart
from .csv_folder import read_table
from .model import Model
from .tables import Component

_MOST_CIRCUITS = 100


def read_branches(model: Model, controls: bool) -> None:
    for component, read in (("lines", _line), ("transformers", _transformer)):
        rows = model.active(component)
        types = _types(model, f"{component[:-1]}_types", rows)
        for row in rows:
            branch = read(model, row, standard := types.get(row.text("type")))
            if controls and standard and component == "transformers":
                branch = replace(branch, changer=_changer(model, row, standard, branch))
            branch = replace(branch, name=row.name)
            model.network.branches += _circuits(model, row, _derated(model, row, branch))
        if model.is_market:
            _compare_with_optimum(model, component)


def _derated(model: Model, row: Component, branch: Branch) -> Branch:
    if (shares := row.series("s_max_pu")).min() < 0:
        raise row.error(f"s_max_pu is {shares.min():g}, and cannot be negative")
    if branch.limit_mva is None:
        return branch
    if shares.all() and branch.limit_mva * shares.min() > MAX_MAGNITUDE:
        return replace(branch, limit_mva=None)
    limits = np.where(shares == 0, 0.0, branch.limit_mva) * shares
    limit, profile = model.profile(np.minimum(limits, MAX_MAGNITUDE), "limit")
    return replace(branch, limit_mva=limit, limit_profile=profile)


def _circuits(model: Model, row: Component, branch: Branch) -> list[Branch]:
    """With a type or without, its numbers are by now those of all `num_parallel` together."""
    count = row.number("num_parallel")
    if count > 1 and (count > _MOST_CIRCUITS or not branch.z_pu.imag):
        model.leave_out("under N-1, all the num_parallel circuits of these are lost at once", row)
        return [branch]
    whole = max(math.floor(count + 1e-6), 1)
    if count - whole < 1e-6:
        return [replace(branch, circuits=whole)]
    model.note("the fraction of a num_parallel is one weaker circuit", row)
    return [replace(_part(branch, whole / count), circuits=whole), _part(branch, 1 - whole / count)]


def _part(branch: Branch, share: float) -> Branch:
    return replace(
        branch,
        z_pu=branch.z_pu / share,
        y_pu=branch.y_pu * share,
        limit_mva=branch.limit_mva and branch.limit_mva * share,
        dc_x_pu=branch.dc_x_pu and branch.dc_x_pu / share,
    )


def _compare_with_optimum(model: Model, component: str) -> None:
    """Names where the saved optimum is that of another grid than the scenario's."""
    saved = model.saved
    for row in saved.tables[component].rows(model.size):
        if row.has_series("loss"):
            model.leave_out("the transmission_losses of the saved optimum are left out", row)
        if saved.is_before(1, 4) and not row.flag("active"):
            model.leave_out(
                "branches that are not active are left out, though before PyPSA 1.4 optimize() "
                "could keep the law of a loop that they would close",
                row,
            )


def _types(model: Model, component: str, rows: list[Component]) -> dict[str, Component]:
    """PyPSA saves a user's types, but not those that it ships."""
    types = {row.name: row for row in model.active(component)}
    if not (others := [row for row in rows if row.text("type") not in ("", *types)]):
        return types
    # Found but not imported: that would load a HiGHS which clashes with that of OR-Tools.
    spec = find_spec("pypsa")
    folders = (spec and spec.submodule_search_locations) or ()
    paths = [
        p for folder in folders for p in Path(folder).glob(f"**/standard_types/{component}.csv")
    ]
    if paths:
        types = {row.name: row for row in read_table(paths[0], component, []).rows()} | types
    for row in others:
        if (name := row.text("type")) not in types:
            hint = (
                f", nor among PyPSA's standard types{did_you_mean(name, types)}"
                if paths
                else "; PyPSA's standard types need its extra, so in a clone, run: "
                "pip install '.[pypsa]'"
            )
            raise row.error(f"type {quoted(name)} is not in the network's {component}{hint}")
    return types


def _positive(row: Component, attribute: str) -> float:
    if (value := row.number(attribute)) <= 0:
        raise row.error(f"{attribute} is {value:g}, and must be above 0")
    return value


def _line(model: Model, row: Component, standard: Component | None) -> Branch:
    start, end = model.bus(row, "bus0"), model.bus(row, "bus1")
    ohms, siemens = (complex(row.number(a), row.number(b)) for a, b in ("rx", "gb"))
    if standard:
        length, count = row.number("length"), _positive(row, "num_parallel")
        ohms = complex(*(standard.number(f"{part}_per_length") for part in "rx")) * length / count
        farads = 1e-9 * standard.number("c_per_length") * length * count
        siemens = complex(siemens.real, math.tau * standard.number("f_nom") * farads)
    base_ohms = _positive(model.buses[start], "v_nom") ** 2 / BASE_MVA
    limit, carrier = _rating(model, row), model.buses[start].text("carrier")
    if limit is None and standard and (ka := standard.number("i_nom") * row.number("num_parallel")):
        model.leave_out("lines with no s_nom get the i_nom of their type as their limit", row)
        limit = math.sqrt(3) * model.buses[start].number("v_nom") * ka
    elif limit is None:
        model.leave_out("lines with no s_nom have no limit", row)
    # PyPSA's power flow takes only DC for direct current, but optimize() all that is not AC.
    if carrier == "DC" or (carrier != "AC" and model.is_market):
        model.leave_out(
            "lines whose buses' carrier is not AC have their resistance as x_pu, as in PyPSA, "
            "which holds only under dc",
            row,
        )
        return Branch(row.place, start, end, 1j * ohms.real / base_ohms, 0j, limit, dc_only=True)
    angle = _widest_angle(model, row)
    circuit = ohms / base_ohms, siemens * base_ohms
    return Branch(row.place, start, end, *circuit, limit, min_angle_deg=-angle, max_angle_deg=angle)


def _transformer(model: Model, row: Component, standard: Component | None) -> Branch:
    start, end = model.bus(row, "bus0"), model.bus(row, "bus1")
    rating = _positive(standard or row, "s_nom")
    if standard:
        z, y = _circuit_of_type(standard, _positive(row, "num_parallel"))
        tap = _tap_at(standard, row.number("tap_position"))
        if row.number("num_parallel") > 1:
            model.note("num_parallel transformers share their type's s_nom, as in PyPSA", row)
    else:
        z, y = (complex(row.number(a), row.number(b)) for a, b in ("rx", "gb"))
        tap = _positive(row, "tap_ratio")
        if row.number("tap_position"):
            model.note("tap_position counts only with a type, as in PyPSA", row)
    z, y = z * BASE_MVA / rating, y * rating / BASE_MVA
    if (side := (standard or row).number("tap_side")) not in (0, 1) or tap <= 0:
        raise row.error(f"its tap, {tap:g} on side {side:g}, must be above 0 and on side 0 or 1")
    if side:
        z, y, tap = z * tap**2, y / tap**2, 1 / tap
    if (shape := row.text("model")) not in ("t", "pi"):
        raise row.error(f"model is {quoted(shape)}, and must be t or pi")
    # The star-delta transformation of a T, which PyPSA's linear flows do without.
    stretch = 1 + z * y / 4 if shape == "t" else 1
    angle = _widest_angle(model, row)
    return Branch(
        row.place,
        start,
        end,
        z * stretch,
        y / stretch,
        _rating(model, row, rating),
        tap,
        _shift(model, row, standard),
        -angle,
        angle,
        dc_x_pu=z.imag,
    )


def _tap_at(standard: Component, position: float) -> float:
    return 1 + (position - standard.number("tap_neutral")) * standard.number("tap_step") / 100


def _changer(model: Model, row: Component, standard: Component, branch: Branch) -> Changer | None:
    """Only a type has a range, and it does not say whether that is for use under load."""
    if not (standard.gives("tap_min") and standard.gives("tap_max")):
        return None
    low, high, saved = *map(standard.number, ("tap_min", "tap_max")), row.number("tap_position")
    if low == high:
        return None
    nodes, name = model.network.nodes, f"transformer {row.name}"
    kv = min(nodes[bus].nominal_kv for bus in (branch.from_bus, branch.to_bus) if bus in nodes)
    if not seems_on_load(high - low + 1, kv):
        return by_hand(name)
    positions = range(math.ceil(low), math.floor(min(high, low + MOST_POSITIONS - 1)) + 1)
    taps = {float(at): _tap_at(standard, at) / _tap_at(standard, saved) for at in positions}
    if saved not in taps or min(taps.values()) <= 0:
        return fixed(name, "taps stay where they are without a range that holds their tap_position")
    moved = {
        at: replace(
            branch, z_pu=branch.z_pu * t**2, y_pu=branch.y_pu / t**2, ratio=branch.ratio / t
        )
        if standard.number("tap_side")
        else replace(branch, ratio=branch.ratio * t)
        for at, t in taps.items()
    }
    return changer_of(
        name, Counterpart("transformers", row.name), moved, saved, steps=True
    ).assumed()


def _circuit_of_type(standard: Component, count: float) -> tuple[complex, complex]:
    """Per unit on the type's rating."""
    r, size = standard.number("vscr") / 100, standard.number("vsc") / 100
    if abs(r) > size:
        raise standard.error("vscr is above vsc")
    g = standard.number("pfe") / 1000 / standard.number("s_nom")
    b = -math.sqrt(max((standard.number("i0") / 100) ** 2 - g**2, 0))
    return complex(r, math.sqrt(size**2 - r**2)) / count, complex(g, b) * count


def _shift(model: Model, row: Component, standard: Component | None) -> float:
    if row.number("phase_shift_min", infinite=True) < row.number("phase_shift_max", infinite=True):
        if model.whole:
            raise row.error(
                "phase_shift_min and phase_shift_max let optimize() move the shift, and no market "
                "does; set both to 0, and give phase_shift"
            )
        model.leave_out("a shift that optimize() may move stays at phase_shift", row)
    shift = standard.number("phase_shift") if standard else row.steady("phase_shift")
    if shift and model.has_costs and model.saved.is_before(1, 3):
        model.leave_out(
            "phase_shift counts as in lpf(), though optimize() ignored it before PyPSA 1.3", row
        )
    return shift


def _rating(model: Model, row: Component, rating: float | None = None) -> float | None:
    if rating is None or row.flag("s_nom_extendable"):
        rating = model.capacity(row, "s_nom")
    if not rating and not model.has_costs:
        return None
    if not rating and row.flag("s_nom_extendable") and not model.saved.is_optimised:
        return None
    if not rating:
        model.note("branches with an s_nom of 0 may carry nothing, as in optimize()", row)
    return rating


def _widest_angle(model: Model, row: Component) -> float:
    if math.isfinite(row.number("v_ang_min")):
        model.leave_out("v_ang_min is left out, as PyPSA ignores it", row)
    if math.isfinite(angle := row.number("v_ang_max")) and model.saved.is_before(1, 4):
        model.leave_out("v_ang_max is left out, as PyPSA ignored it before 1.4", row)
        return math.inf
    return angle
