"""What a study changes in an OpenDSS script, as commands that follow the script's own."""

import math
from typing import Any

import numpy as np

from ....market.formulations.nonlinear.flow import Phasors
from ....market.formulations.opendss.commands import ScriptError, new_context, quoted, run

_WOUND = ("transformer", "autotrans")
_SAME = 1e-6


class Edits:
    """Each method raises `ScriptError` if it cannot do that."""

    def __init__(self, script: str) -> None:
        self._context, self._commands = new_context(), list[str]()
        for line in script.split("\n"):
            self._keep(line)

    @property
    def script(self) -> str:
        return "\n".join(self._commands)

    def multiply(self, element: str, count: int) -> None:
        """The element then equals so many like ones side by side. So their taps move together, and
        a control that watches it still sees the whole current."""
        before, amps = self._admittance(element), self._value(element, "normamps")
        if element.startswith(_WOUND):
            self._multiply_windings(element, count)
        elif element.startswith(("line.", "reactor.")) and not self._is_open():
            self._multiply_conductors(element, count * before)
            self._keep(f"edit {quoted(element)} normamps={count * amps!r}")
        if abs(self._admittance(element) - count * before).max() > _SAME * abs(before).max():
            what = "is open" if self._is_open() else "cannot be copied"
            raise ScriptError(f"{element} {what}; add the circuit to the script")

    def set_ratio(self, element: str, ratio: float) -> None:
        """Of the first winding's tap to the second's."""
        if not element.startswith(_WOUND):
            raise ScriptError(f"{element} is no transformer, so it has no ratio")
        circuit = self._context.ActiveCircuit
        for own in circuit.RegControls if circuit.Solution.ControlMode >= 0 else ():
            if own.Transformer.lower() == element.partition(".")[2]:
                raise ScriptError(
                    f"regcontrol.{own.Name} sets the ratio of {element}; disable it in the script"
                )
        tap = ratio * self._values(element, "taps")[1]
        self._keep(f"edit {quoted(element)} wdg=1 tap={tap!r}")

    def scale_fixed_loads(self, by: float) -> None:
        """The engine's factor on all loads leaves out those whose status is fixed or exempt."""
        loads = self._context.ActiveCircuit.Loads
        for name, kw, kvar in [(x.Name, x.kW, x.kvar) for x in loads if x.Status]:
            self._keep(f"edit {quoted(f'load.{name}')} kw={by * kw!r} kvar={by * kvar!r}")

    def _multiply_windings(self, element: str, count: int) -> None:
        """Its impedances are in per cent of its size, but for those to the ground."""
        edit, sizes = f"edit {quoted(element)}", self._values(element, "kvas")
        normal, emergency = (count * self._value(element, x) for x in ("normhkva", "emerghkva"))
        self._keep(f"{edit} kvas=[{' '.join(repr(count * kva) for kva in sizes)}]")
        self._keep(f"{edit} normhkva={normal!r} emerghkva={emergency!r}")
        for winding in range(1, len(sizes) + 1) if element.startswith("transformer") else ():
            run(self._context, f"{edit} wdg={winding}")
            r, x = (self._value(element, key) / count for key in ("rneut", "xneut"))
            if r >= 0:
                self._keep(f"{edit} wdg={winding} rneut={r!r} xneut={x!r}")

    def _multiply_conductors(self, element: str, wanted: Phasors) -> None:
        """By its matrices, as `like` does not copy a line's units or its geometry."""
        size, hertz = len(wanted) // 2, self._context.ActiveCircuit.Solution.Frequency
        ohms = np.linalg.inv(-wanted[:size, size:])
        keys = f"basefreq={hertz!r} rmatrix={_lower(ohms.real)} xmatrix={_lower(ohms.imag)}"
        if element.startswith("line."):
            siemens = 2 * (wanted[:size, :size] + wanted[:size, size:]).imag
            keys += f" cmatrix={_lower(1e9 * siemens / (math.tau * hertz))} units=none length=1"
        self._keep(f"edit {quoted(element)} {keys}")

    def _admittance(self, element: str) -> Phasors:
        """It leaves the element active."""
        run(self._context, "_solvedirect")
        self._context.ActiveCircuit.SetActiveElement(element)
        flat = np.asarray(self._context.ActiveCircuit.ActiveCktElement.Yprim).view(complex)
        return flat.reshape(math.isqrt(flat.size), -1).T

    def _is_open(self) -> bool:
        own = self._context.ActiveCircuit.ActiveCktElement
        return any(own.IsOpen(end + 1, 0) for end in range(own.NumTerminals))

    def _values(self, element: str, key: str) -> list[float]:
        text = run(self._context, f"? {quoted(f'{element}.{key}')}")
        return list(map(float, text.strip("[]() ").replace(",", " ").split()))

    def _value(self, element: str, key: str) -> float:
        return self._values(element, key)[0]

    def _keep(self, text: str) -> None:
        run(self._context, text)
        self._commands.append(text)


def _lower(matrix: Any) -> str:
    rows = (" ".join(map(repr, row[: i + 1])) for i, row in enumerate(matrix.tolist()))
    return f"[{' | '.join(rows)}]"
