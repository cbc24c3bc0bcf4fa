"""An OpenDSS script as a network of one bus, its source's, whose devices lie in the script."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress

import numpy as np

from ....market.errors import InputError
from ....market.formulations.opendss.commands import ScriptError, quoted
from ....market.periods import Periods
from ...format.locate import MASTER_FILE
from ...format.opendss.script import Script
from ..network import Device, Kind, Network, Node, Reference, Series
from . import plants
from .circuit import SCRIPT_FOLDER, Changes, Circuit
from .days import enabled, uses_of
from .errors import doubt_shapes
from .readings import DEFAULT_AMPS, Powers, Readings, oddities_of, read
from .storage import battery_of, carried, simulate

_KINDS: dict[str, Kind] = {"pvsystem": "solar", "generator": "plant", "load": "load"}
_ROUNDING_MW = 1e-9


def network_of(circuit: Circuit) -> Network:
    """It has no bus until it is solved."""
    script = circuit.script
    if script.context.ActiveCircuit.Solution.LoadModel != 1:
        cause = "Set LoadModel=Admittance would scale every bid; take it out"
        raise InputError(f"{script.place}: {cause}")
    network = Network(circuit.master.name, circuit=circuit)
    network.warnings += [f"{place}: {text}" for place, text in (*script.notes, *script.mistakes)]
    with _placed(script):
        network.warnings += oddities_of(script)
    if outside := circuit.outside:
        text = f"files outside the master's folder are copied into {SCRIPT_FOLDER}/ too"
        network.warnings.append(f"{text}: {', '.join(outside)}")
    return network


def operate(
    network: Network,
    circuit: Circuit,
    periods: Periods,
    with_loads: bool = False,
    storage: bool = True,
    controls: bool = True,
    error_sizes: Mapping[str, float] | None = None,
) -> None:
    """Solve each period, and take out of the script what can be an asset. Its loads are devices
    only `with_loads`, and stay in it too."""
    with _placed(script := circuit.script):
        _note_shapes(network, script, periods)
        names = enabled(script, *plants.PLANTS)
        loads = enabled(script, "load") if with_loads else []
        split = _Split(network, circuit, periods, storage, controls)
        changed, before = split.take_out(names, loads)
        if error_sizes is not None:
            doubt_shapes(network, circuit, changed, periods, error_sizes)
        net_mw = before.drawn_mva.real - before.losses_mw + sum(split.scheduled.values())
        net_mw -= split.add_loads(loads)
    network.profiles["script"] = net_mw
    network.devices.append(Device("script", before.layout.root, "shunt", -1.0, profile="script"))
    _add_source(network, circuit, before)


def solve_alone(network: Network, circuit: Circuit) -> None:
    """Its snapshot, with everything left in it."""
    with _placed(circuit.script):
        _add_source(network, circuit, read(circuit.script, Periods(), {}))
    names = enabled(circuit.script, *plants.PLANTS)
    network.note("plants and storage stay in the script, as only --system makes assets", names)


def _add_source(network: Network, circuit: Circuit, before: Readings) -> None:
    layout, sources = before.layout, circuit.script.context.ActiveCircuit.Vsources
    network.note(
        f"lines carry over their {DEFAULT_AMPS} A before any market, which is the engine's rating "
        f"where a script gives none; end the DSO's {MASTER_FILE} with true ones, or give them "
        'as in --dss-command "Edit Line.NAME NormAmps=600"',
        before.over_the_default,
    )
    network.leave_out("the script ends with these faults applied", enabled(circuit.script, "fault"))
    network.nodes[layout.root] = Node()
    supply, pu = Device("source", layout.root, "link", 0.0), np.mean([own.pu for own in sources])
    network.references.append(Reference(supply, float(pu), 0.0, scheduled=False, holds=False))
    circuit.buses, circuit.branches = len(set(layout.bus_of)), len(layout.branches)
    circuit.most_mw = float(abs(before.drawn_mva.real).max())


@contextmanager
def _placed(script: Script) -> Iterator[None]:
    try:
        yield
    except ScriptError as error:
        raise InputError(f"{script.place}: {error}") from None


def _note_shapes(network: Network, script: Script, periods: Periods) -> None:
    if not (uses := uses_of(script)):
        return
    if len(periods.all) == 1:
        network.warnings.append(
            "its one period is the script's snapshot, which follows no load shape; for a day of "
            "them, give --minutes 15"
        )
        return
    if not periods.start and max(use.length_h for use in uses) > 24.001:
        network.warnings.append("its load shapes last over a day; for others, give --days")
    network.leave_out(
        "elements with a daily and a yearly shape follow the daily one",
        [use.element for use in uses if use.has_other],
    )


class _Split:
    """Between the script and the assets."""

    def __init__(
        self, network: Network, circuit: Circuit, periods: Periods, storage: bool, controls: bool
    ) -> None:
        self._network, self._circuit, self._script = network, circuit, circuit.script
        self._periods, self._has_storage, self._has_controls = periods, storage, controls
        self._columns: dict[bytes, str] = {}
        self._is_storage_out = len(periods.all) > 1 or not storage
        """As nothing in a script carries a charge from one period to the next."""
        self._stored: dict[str, Powers] = {}
        """What each store that is out has injected."""
        self._steering = Changes()
        self.scheduled = defaultdict[str, Series](lambda: np.zeros(len(periods.all)))
        """The assets' MW, by place."""

    def take_out(self, names: list[str], loads: list[str]) -> tuple[Script, Readings]:
        """The script with its changes, and the power flow that these keep. They are checked, and
        dropped if it differs."""
        self._rest_controllers(names)
        controls = plants.steered(self._script, names)
        self._buses = sorted({plants.bus_of(self._script, name) for name in names})
        self._own = self._read(self._script, names, loads, ())
        self._is_edited = bool(self._own[1])

        def hindered(readings: Readings) -> dict[str, str]:
            return {x: plants.hindrance(self._script, x, readings, controls.get(x)) for x in names}

        hindrances = {x: why * (why != plants.UNEQUAL) for x, why in hindered(self._own[0]).items()}
        while True:
            found = self._refer(names, loads, [x for x in names if not hindrances[x]])
            found |= {x: why for x, why in hindered(self._before).items() if why}
            if not (found := {x: why for x, why in found.items() if not hindrances[x]}):
                script = self._changed(hindrances)
                if not (self.scheduled and (found := self._misfits(script, hindrances))):
                    break
            hindrances |= found
        self._note(hindrances)
        return script, self._before

    def _rest_controllers(self, names: list[str]) -> None:
        is_out = self._is_storage_out and any(name.startswith("storage.") for name in names)
        controllers = enabled(self._script, "storagecontroller") if is_out else []
        self._steering.lines = [
            f"Edit {quoted(name)} enabled=no  ! Its storage is out." for name in controllers
        ]
        if self._has_storage:
            text = "batteries are scheduled as their controllers move them, and these then rest"
            self._network.leave_out(text, controllers)
        self._script.add(self._steering.lines)

    def _read(
        self, script: Script, names: list[str], loads: list[str], assets: Collection[str]
    ) -> tuple[Readings, dict[str, Powers]]:
        """With the `assets` at constant power. Also what each store that is out has injected."""
        periods, steady = self._periods, list(map(plants.at_constant_power, assets))
        stores = [name for name in names if name.startswith("storage.") and self._is_storage_out]
        stored = {name: np.zeros(len(periods.all), complex) for name in stores}
        if stores and self._has_storage:
            (through_time := self._circuit.opened()).add(steady)
            stored = simulate(through_time, stores, periods)
        changes, measured = Changes(steady), {name: name for name in (*names, *loads)}
        for name, mva in stored.items():
            # With no power at all it would leave nothing to measure.
            changes.add(plants.replacement(script, name, mva if mva.any() else mva + 2e-9j, ""))
            measured[name] = plants.stand_in_for(name)
        script.add(changes.lines)
        return read(script, periods, measured, self._buses, profiles=changes.profiles), stored

    def _refer(self, names: list[str], loads: list[str], assets: list[str]) -> dict[str, str]:
        """Find the power flow that these assets must keep. If there is none, it returns why."""
        (self._before, self._stored), self._strays = self._own, list[str]()
        if not assets:
            return {}
        (script := self._circuit.opened()).add(self._steering.lines)
        try:
            steady = self._read(script, names, loads, assets)
        except ScriptError:
            return dict.fromkeys(assets, "leave no solution at constant power")
        self._strays = [x for x in assets if plants.differs(x, steady[0], self._before)]
        if self._strays:
            self._before, self._stored = steady
        return {}

    def _note(self, hindrances: Mapping[str, str]) -> None:
        network, out = self._network, self._stored
        for why in filter(None, dict.fromkeys(hindrances.values())):
            own = [name for name in hindrances if hindrances[name] == why]
            network.note(
                f"plants and storage that {why} stay in the script, and are no assets",
                [name for name in own if name not in out],
            )
            network.leave_out(
                f"stores that {why} are no assets, and keep the power of the script's own day",
                [name for name in own if name in out and self._has_storage],
            )
        network.note("--no-storage leaves out the storage", [] if self._has_storage else [*out])
        network.leave_out(
            "what a battery's charge cannot carry of its schedule stays fixed in the script",
            self._overrun,
        )
        network.leave_out(
            "the power flow before the market differs from the script's, as assets keep their "
            "power beyond their Vminpu and Vmaxpu, where OpenDSS makes an impedance of these",
            self._strays,
        )

    def _misfits(self, script: Script, hindrances: Mapping[str, str]) -> dict[str, str]:
        """The assets that are likeliest to have changed the power flow, each with the reason."""
        before, profiles = self._before, self._circuit.changes.profiles
        assets = [name for name, hindrance in hindrances.items() if not hindrance]
        try:
            read(script, self._periods, {}, profiles=profiles)
        except ScriptError:  # A DSO solves its own grid before it hears of any schedule.
            return dict.fromkeys(assets, "the script needs for a solution")
        moved: Collection[str] = ()
        # It has no solution if no current can return through the ground.
        with suppress(ScriptError):
            after = read(script, self._periods, {}, self._buses, self.scheduled, profiles)
            size_mw = np.abs(list(self.scheduled.values())).sum(axis=0)
            if not (moved := after.moved_from(before)) and after.agree_with(before, size_mw):
                return {}
        loose = [name for name in assets if not plants.is_grounded(script, name, before)]
        likeliest = [name for name in loose if plants.bus_of(script, name) in moved] or loose
        why = plants.BETWEEN_PHASES if loose else "would give another power flow as assets"
        return dict.fromkeys(likeliest or assets, why)

    def _changed(self, hindrances: Mapping[str, str]) -> Script:
        changes = self._circuit.changes = Changes(list(self._steering.lines))
        self._network.devices, self._overrun = [], list[str]()
        self.scheduled.clear()
        for name, hindrance in hindrances.items():
            measured: Powers = self._before.injected_mva[name].sum(axis=1)
            mva = self._stored.get(name, measured)
            if not hindrance:
                device = (self._battery if name.startswith("storage.") else self._plant)(name, mva)
                mw = device.mw * self._network.profiles.get(device.profile, np.ones(mva.size))
                self.scheduled[device.bus] += mw
                self._network.devices.append(device)
                mva = np.where(abs(mva.real - mw) < 1e-6 * abs(mw).max(), 1j * mva.imag, mva - mw)
            if name in self._stored and not self._has_storage:
                changes.add(plants.replacement(self._script, name, mva, "Left out."))
            elif not hindrance or name in self._stored:
                why = "Nothing here carries its charge." if hindrance else "An FSP's asset now."
                changes.add(plants.replacement(self._script, name, mva, why))
        script = self._circuit.opened() if self._is_edited else self._script
        script.add(changes.lines)
        self._is_edited |= bool(changes.lines)
        return script

    def _device(self, name: str, kind: Kind, mw: Series) -> Device:
        """With its peak, and a profile that it shares with all that have the same."""
        peak = float(mw[abs(mw).argmax()])
        device = Device(name, plants.place_of(self._script, name, self._before), kind, peak)
        device.mw = round(peak, 12 if kind == "storage" else 9)
        if np.ptp(mw) > _ROUNDING_MW:
            shares = (mw / peak).round(12 if kind == "storage" else 7) + 0.0
            device.profile = self._columns.setdefault(
                kind.encode() + shares.tobytes(), f"{kind}{len(self._columns) + 1}"
            )
            self._network.profiles[device.profile] = shares
        return device

    def _plant(self, name: str, mva: Powers) -> Device:
        device = self._device(name, _KINDS[name.partition(".")[0]], mva.real.clip(0))
        device.rating_mw = max(plants.rating_mw(self._script, name), device.mw)
        return self._with_range(device, device.rating_mw, mva)

    def _battery(self, name: str, mva: Powers) -> Device:
        store, idle_mw = battery_of(self._script, name)
        wanted = mva.real + idle_mw * self._has_storage
        store, mw = carried(store, wanted, self._periods)
        device = self._device(name, "storage", mw)
        device.store = store
        self._overrun += [name] * bool(abs(mw - wanted).max() > 1e-3 * store.discharge_mw)
        return self._with_range(device, store.discharge_mw, mva)

    def _with_range(self, device: Device, most_mw: float, mva: Powers) -> Device:
        if self._has_controls:
            mvar = float(abs(mva.imag).max())
            device.reactive = plants.reactive_range(self._script, device.name, most_mw, mvar)
        return device

    def add_loads(self, names: list[str]) -> Series:
        """As devices, for demand response. Returns what those draw."""
        total, unwired = np.zeros(len(self._periods.all)), []
        for name in names:
            mw = self._before.injected_mva[name].sum(axis=1).real.clip(max=0)
            if mw.min() < -_ROUNDING_MW:
                device = self._device(name, "load", mw)
                if device.bus and plants.is_grounded(self._script, name, self._before):
                    self._network.devices.append(device)
                    total -= mw
                else:
                    unwired.append(name)
        text = "loads that are not against ground, on one phase or on all, get no demand response"
        self._network.note(text, unwired)
        return total
