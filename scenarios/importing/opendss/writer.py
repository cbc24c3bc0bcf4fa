"""A period's final state as OpenDSS commands, which follow the user's own master."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from ....market.errors import InputError
from ....market.formulations.opendss.commands import quoted
from ....market.formulations.opendss.engine import engine_of
from ....market.grids.feeder import Feeder
from ...format.opendss.files import lines_of
from ...format.opendss.script import Script
from ...tables.writing import write_file
from ..origin import ADDED
from .circuit import changes_in
from .readings import ANY_BAND

_HEADING = "! Written by flexrelay:"
_MOST_ITERATIONS = 300


def write_dispatch(
    path: Path,
    title: str,
    folder: Path,
    feeder: Feeder,
    injected_mva: Mapping[str, complex],
    source_pu: float | None,
) -> None:
    """`folder` is the DSO's, and `injected_mva` is by place. It replaces only a file of its own."""
    if os.path.lexists(path) and not (path.is_file() and _is_own(path)):
        raise InputError(f"{path} exists, and write_to has not written it; pick another name")
    lines = [f"{_HEADING} {title}.", "! Redirect to it after your own master, and then Solve."]
    script = Script(folder)
    commands = feeder.script.split("\n")[len(script.commands) - len(script.completion) :]
    for comment, own in (
        ("As the scenario changes the script.", [*changes_in(folder), *commands]),
        ("The period.", list(_conditions(script, feeder, source_pu))),
        ("Assets, bids and the grids below, as loads.", list(_loads(feeder, injected_mva))),
    ):
        lines += ["", f"! {comment}", *own] if own else []
    write_file(path, "\n".join(lines) + "\n")


def _is_own(path: Path) -> bool:
    return next((line for _, line in lines_of(path)), _HEADING).startswith(_HEADING)


def _conditions(script: Script, feeder: Feeder, source_pu: float | None) -> Iterator[str]:
    circuit = script.context.ActiveCircuit
    for shape in feeder.shapes:
        values = f"{'temp' if shape.name.startswith('tshape.') else 'mult'}=[{shape.value:.12g}]"
        values += "" if shape.reactive is None else f" qmult=[{shape.reactive:.12g}]"
        yield f"Edit {quoted(shape.name)} npts=1 interval=1 {values}"
    for source in circuit.Vsources if source_pu else ():
        yield f"Edit {quoted(f'Vsource.{source.Name}')} pu={source_pu:.12g}"
    if circuit.Settings.EmergVminpu >= circuit.Settings.NormVminpu:
        yield f"Set {ANY_BAND}"
    yield f"Set Mode={'daily Number=1' if feeder.shapes else 'snapshot'}"
    yield f"Set ControlMode={'off' if circuit.Solution.ControlMode == -1 else 'static'}"
    yield f"Set Tolerance=1e-6 MaxIterations={_MOST_ITERATIONS} MaxControlIter={_MOST_ITERATIONS}"


def _loads(feeder: Feeder, injected_mva: Mapping[str, complex]) -> Iterator[str]:
    """Of constant power, which follow no shape and no growth."""
    layout, by_node = engine_of(feeder.script, bool(feeder.shapes)).layout, dict[int, complex]()
    for place, mva in injected_mva.items():
        for node in layout.places[place] if abs(mva) > 1e-12 else ():
            by_node[node] = by_node.get(node, 0) - 1e3 * mva / len(layout.places[place])
    if by_node:
        yield f"New GrowthShape.{ADDED} npts=1 year=[1] mult=[1]"
    for number, (node, kva) in enumerate(by_node.items(), 1):
        yield (
            f"New Load.{ADDED}_{number} bus1={quoted(layout.nodes[node])} phases=1 "
            f"kv={layout.base_v[node] / 1e3:.9g} kw={kva.real + 0.0:.12g} "
            f"kvar={kva.imag + 0.0:.12g} status=fixed growth={ADDED} "
            "vlowpu=0.01 vminpu=0.05 vmaxpu=10"
        )
