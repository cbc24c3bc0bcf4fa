"""From the sources that a user names to a TSO and its DSOs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from msgspec import structs

from ....market.errors import InputError, did_you_mean
from ....market.system import GridModel, Role, Security
from ..network import Network, Snapshots, merged_lists, some
from ..opendss.days import periods_of
from ..opendss.reader import operate
from ..pandapower.series import SeriesFolder
from ..sources import read_network
from ..topology import connect, separate
from . import upstream
from .areas import Area
from .days import Calendar, calendar_of
from .error_sizes import adopt_ratings, make_up_errors
from .forecasts import Forecasts, forecasts_of
from .levels import split_levels
from .operators import Operator, Place, Terms, distribution, transmission
from .prices import Prices
from .request import Request, check_request
from .roles import choose_model, keeps_direct_current, role_of, warn_of_a_guess
from .zones import split_zones


@dataclass
class Assembly:
    request: Request
    calendar: Calendar
    prices: Prices
    choice: str = ""
    """Whose grid a lone source was taken for, and why."""
    is_split: bool = False
    """Whether some source became several operators' grids."""
    busbars_pu: set[float] = field(default_factory=set)
    """The voltages made up for the cuts across which none is shared."""
    operators: list[Operator] = field(default_factory=list)
    """The TSO first."""
    networks: list[Network] = field(default_factory=list)
    """Each source and each of its islands, with their warnings."""
    remarks: list[str] = field(default_factory=list)
    """Warnings of flags that do less than they ask."""
    forecasts: Forecasts = field(default_factory=Forecasts)

    @property
    def warnings(self) -> list[str]:
        several = len({network.label for network in self.networks}) > 1
        texts = (
            f"{network.label}: " * (several and not _begins_with(text, network.label)) + text
            for network in self.networks
            for text in network.warnings
        )
        return [*merged_lists(texts), *self.remarks, *self.forecasts.warnings]


def assemble(request: Request) -> Assembly:
    check_request(request)
    if (series := _series_of(request)) or (request.scripts and not request.has_simbench):
        calendar = calendar_of((), None)
    else:
        calendar = calendar_of(request.days, request.minutes, request.carry_charge)
    assembly = Assembly(request, calendar, Prices(request.seed))
    upper = _read(request.source, assembly, series) if request.source else None
    feeders = [_read(feeder, assembly) for feeder in request.feeders]
    _operate_scripts(assembly)
    calendar, first = assembly.calendar, upper
    for number, network in enumerate(assembly.networks):
        network.source = network.source and structs.replace(network.source, number=number)
        if request.error_sizes is not None:
            make_up_errors(network, request.error_sizes, calendar.size)
        adopt_ratings(network)
    lower = [_areas(feeder) for feeder in feeders]
    own = _split(upper, assembly) if upper else []
    if upper and own:
        if own[0].is_transmission:
            assembly.networks.append(upper := own.pop(0).network)
        elif lower:
            own = []
        else:
            upper, lower, own = None, [own], []
    elif upper and not lower and _lone_role(upper, assembly) == "dso":
        upper, lower = None, [_areas(upper, split=False)]
    buses = [upstream.BUS] * len(lower)
    model: GridModel = "ac" if request.wants_ac_tso else "dc"
    if upper:
        if model == "ac" and keeps_direct_current(upper, None if lower else model):
            model = "dc"
        role, reason = role_of(request.source or "", upper)
        if lower and role == "dso" and model == "dc":
            upper.leave_out(
                f"it looks like a distribution grid, as {reason}, but beside --feeder it is the "
                "TSO's, whose voltages and losses are not modelled",
                [upper.label],
            )
        # SimBench's are power stations far apart, and one bus for all would short the grid.
        as_plants = model == "ac" or (upper.simbench and role == "tso")
        connect(upper, feeder=False, remedy="--role dso", as_plants=as_plants)
        buses = [_joining_bus(bus, upper) for bus in request.buses]
        if request.replaces_load:
            _drop_loads(upper, buses)
    terms = Terms(calendar.weights_h, assembly.prices, request.flexible_load, request.controls)
    sources = [(first, own, ""), *zip(feeders or [first] * len(lower), lower, buses, strict=True)]
    by_source = _distributions(sources, upper, model, terms, assembly)
    dsos = [dso for each in by_source for dso in each]
    if upper:
        tso = transmission(upper, model, dsos, replace(terms, whole=first), fed=by_source[0])
    else:
        tso = upstream.one_bus(dsos, calendar, assembly.prices, request.seed)
    assembly.operators = [tso, *dsos]
    if not request.storage:
        _drop_batteries(assembly)
    if request.security != "none":
        _secure(assembly, request.security)
    assembly.remarks += _idle_flags(assembly)
    assembly.forecasts = forecasts_of(assembly.operators, request)
    return assembly


def _series_of(request: Request) -> SeriesFolder | None:
    if not request.series:
        return None
    actual = Path(request.actual) if request.actual else None
    forecast = Path(request.series), request.minutes, request.days
    outcome = actual, request.actual_minutes, request.fit_days
    return SeriesFolder(*forecast, *outcome, request.timezone or "")


def _operate_scripts(assembly: Assembly) -> None:
    """In the periods of the other sources, if those have any."""
    request, calendar = assembly.request, assembly.calendar
    if not (circuits := [(own, own.circuit) for own in assembly.networks if own.circuit]):
        return
    scripts = [circuit.script for _, circuit in circuits]
    is_timed = request.days or request.minutes is not None or request.carry_charge
    if not (calendar.days or calendar.stamps or request.has_simbench):
        periods = periods_of(scripts, request.days, request.minutes, request.carry_charge)
        assembly.calendar = Calendar(periods, is_of_shapes=len(periods.all) > 1)
    elif calendar.stamps and not request.series and is_timed:
        raise InputError(
            "a script takes the periods of a PyPSA network beside it, which are all its "
            "snapshots; leave out --days, --minutes and --carry-charge"
        )
    for network, circuit in circuits:
        operate(
            network,
            circuit,
            assembly.calendar.periods,
            with_loads=bool(request.flexible_load),
            storage=request.storage,
            controls=request.controls,
            error_sizes=request.error_sizes,
        )


def _drop_loads(network: Network, buses: Sequence[str]) -> None:
    loads = [own for own in network.devices if own.kind == "load" and own.bus in buses]
    for bus in (bus for bus in buses if not any(load.bus == bus for load in loads)):
        raise InputError(f"--replace-load finds no load at bus {bus} of {network.label}")
    network.devices = [own for own in network.devices if own.kind != "load" or own.bus not in buses]
    network.idle += [load.counterpart for load in loads if load.counterpart]
    named = [f"{load.name} ({-load.mw:g} MW)" for load in loads]
    network.note("--replace-load leaves out the loads where the feeders join", named)


def _split(network: Network, assembly: Assembly) -> list[Area]:
    """Nothing, if the source is one operator's."""
    request = assembly.request
    if network.circuit:
        return []
    if request.zones:
        areas = split_zones(network, request.zones, "tso" if request.feeders else request.role)
        top = "the TSO" if areas[0].is_transmission else "a DSO"
        assembly.choice = f"{network.label} is split by its zones, with {top} at the top"
        return areas
    if areas := [] if request.role else split_levels(network):
        assembly.choice = f"{network.label} is split by voltage level, as it combines several"
    return areas


def _areas(network: Network, split: bool = True) -> list[Area]:
    """A source's DSOs. Those that have no name of their own are numbered later."""
    if network.circuit:
        return [Area("", network, "", False)]
    areas = split_levels(network) if split else []
    if areas and not areas[0].is_transmission:
        return areas
    return [Area("", island, "", False) for island in separate(network)]


def _distributions(
    sources: Sequence[tuple[Network | None, list[Area], str]],
    upper: Network | None,
    tso_model: GridModel,
    terms: Terms,
    assembly: Assembly,
) -> list[list[Operator]]:
    """Each has its areas, and the TSO's bus that it joins, unless it is the TSO's own."""
    unnamed = [area for _, areas, _ in sources for area in areas if not area.name]
    for number, area in enumerate(unnamed, 1):
        area.name = f"dso{number if unnamed[1:] else ''}"
    found, several = [], sum(bool(areas) for _, areas, _ in sources) > 1
    for number, (whole, areas, bus) in enumerate(sources):
        prefix = f"feeder{number}-" * bool(several and number and any(a.parent for a in areas))
        models: dict[str, GridModel] = {area.name: _model(area, areas, assembly) for area in areas}
        made: dict[str, Operator] = {}
        # A parent's interfaces must be wide enough for its children, so those come first.
        for area in sorted(areas, key=lambda area: _height(area, areas)):
            network, model = area.network, models[area.name]
            roots = network.reference_buses
            is_shared = model in ("ac", "opendss") and models.get(area.parent, tso_model) == "ac"
            if area.parent in models:
                place = Place({root: root for root in roots}, prefix + area.parent, is_shared)
            else:
                merged = upper.merged if upper else {}
                place = Place({r: bus or merged.get(r, r) for r in roots}, "", is_shared)
            if area.parent and not is_shared:
                assembly.busbars_pu.add(network.references[0].voltage_pu)
            children = [made[other.name] for other in areas if other.parent == area.name]
            made[area.name] = distribution(
                prefix + area.name, network, model, place, replace(terms, whole=whole), children
            )
            assembly.networks.append(network)
        found.append([made[area.name] for area in areas])
    return found


def _model(area: Area, areas: Sequence[Area], assembly: Assembly) -> GridModel:
    is_parent, request = any(other.parent == area.name for other in areas), assembly.request
    if (area.parent or is_parent or request.zones) and not area.network.circuit:
        (area.network,) = separate(area.network)
        assembly.is_split |= bool(area.parent or is_parent)
    return choose_model(
        area.network, request.grid_model, is_parent, for_outages=request.security != "none"
    )


def _height(area: Area, areas: Sequence[Area]) -> int:
    below = (_height(other, areas) for other in areas if other.parent == area.name)
    return 1 + max(below, default=0)


def _secure(assembly: Assembly, security: Security) -> None:
    real = [operator for operator in assembly.operators if operator.source]
    has_scripts = any(operator.circuit for operator in real)
    if not any(operator.model == "dc" for operator in real):
        if has_scripts:
            raise InputError(
                f"--security {security} is for dc grids, and an OpenDSS script is none; "
                "leave it out, or give a transmission grid as SOURCE"
            )
        raise InputError(f"--security {security} is for dc grids; add --grid-model dc")
    if assembly.request.grid_model == "ac":
        assembly.remarks.append(f"--security {security} keeps the TSO's grid dc")
    remark = f"--security {security} holds only in dc grids, so no outage is checked in"
    for operator in real:
        if operator.model == "dc":
            operator.security = security
        else:
            operator.left_out = [*operator.left_out, f"{remark} this one"]
    if insecure := [operator.name for operator in real if operator.model != "dc"]:
        assembly.remarks.append(
            f"{remark} {some(insecure)}" + "; add --grid-model dc" * (not has_scripts)
        )


def _idle_flags(assembly: Assembly) -> Iterator[str]:
    request, operators = assembly.request, assembly.operators
    kinds = {asset["kind"] for operator in operators for asset in operator.holdings.assets}
    if request.flexible_load and "demand" not in kinds:
        yield "--flexible-load changes nothing, as there is no load that does not already bid"
    if request.carry_charge and "battery" not in kinds:
        yield "--carry-charge changes nothing, as there is no battery"
    if not request.controls and request.scripts:
        yield "--no-controls leaves a script's own regulators, capacitors and inverters acting"
    has_waves = not operators[0].source and (assembly.calendar.days or assembly.calendar.size > 1)
    if request.seed and not (assembly.prices.used or has_waves or request.draws_actual):
        yield "--seed changes nothing, as no price is made up"


def _drop_batteries(assembly: Assembly) -> None:
    """Only at the end, so that every made-up price and limit is the same as with them."""
    for holdings in (operator.holdings for operator in assembly.operators):
        holdings.assets = [asset for asset in holdings.assets if asset["kind"] != "battery"]
        holdings.made_up_charge = False
    for direction in ("up", "down"):
        assembly.prices.used.pop(f"battery, {direction}", None)


def _read(source: str, assembly: Assembly, series: SeriesFolder | None = None) -> Network:
    request = assembly.request
    network = read_network(
        source, True, request.storage, request.controls, series, request.dss_commands
    )
    if network.circuit:
        assembly.networks.append(network)
        return network
    calendar = assembly.calendar
    if network.simbench and not (calendar.days or series):
        network.warnings.append(
            "every load and plant is at its base value; for profiles, give a SimBench code "
            "and --days"
        )
    storage = {d.counterpart: None for d in network.devices if d.kind == "storage"}
    if not assembly.request.storage:
        stores = [device.name for device in network.devices if device.kind == "storage"]
        network.devices = [d for d in network.devices if d.kind != "storage" or d.store]
        network.note("--no-storage leaves out the storage", stores)
    if network.simbench or not assembly.request.storage:
        # SimBench's base value is a store's rating, and no schedule.
        batteries = [d for d in network.devices if d.store and not (d.profile and request.storage)]
        for battery in batteries:
            battery.mw = battery.mvar = 0.0
            battery.mvar_limits = battery.mvar_limits if request.storage else None
        if batteries and calendar.days and assembly.request.storage:
            text = "every battery starts idle, and does not follow SimBench's storage profiles"
            network.leave_out(text, [network.label])
    if network.simbench:
        # Its base value is a full discharge, which a store with no energy cannot keep up.
        empty = [d for d in network.devices if d.kind == "storage" and not d.store]
        network.devices = [d for d in network.devices if d.kind != "storage" or d.store]
        network.note("storage with no energy is idle", [device.name for device in empty])
    kept = {d.counterpart for d in network.devices if request.storage}
    network.idle += [own for own in storage if own and own not in kept]
    if network.snapshots:
        _adopt(network.snapshots, network.label, assembly)
        assembly.networks.append(network)
        return network
    years = network.profiles if calendar.days else {}
    network.profiles = {name: calendar.sample(year) for name, year in years.items()}
    for device in (*network.devices, *(reference.supply for reference in network.references)):
        if not years:
            device.profile = device.reactive_profile = ""
        elif missing := {device.profile, device.reactive_profile} - {"", *years}:
            raise InputError(f"{source} {device.name}: SimBench has no profile {min(missing)}")
    assembly.networks.append(network)
    return network


def _adopt(snapshots: Snapshots, label: str, assembly: Assembly) -> None:
    so_far, own = assembly.calendar, Calendar(snapshots.periods, stamps=snapshots.stamps)
    if so_far.days:
        raise InputError(f"{label} has its own periods, so it cannot join SimBench's --days")
    if so_far.stamps and so_far != own:
        raise InputError(
            f"{label} has {own}, but an earlier source has {so_far}; "
            "all need the same snapshots and weightings"
        )
    assembly.calendar = own


def _lone_role(network: Network, assembly: Assembly) -> Role:
    request = assembly.request
    role, reason = role_of(request.source or "", network)
    if request.role:
        role, reason = request.role, "--role says so"
    elif role == "tso" and not request.wants_ac_tso:
        warn_of_a_guess(network)
    assembly.choice = f"{network.label} is taken as a {role.upper()}'s grid, as {reason}"
    if role == "tso" and request.grid_model == "lindistflow":
        raise InputError(
            f"--grid-model {request.grid_model} is for DSOs, but {assembly.choice}; "
            "to change that, give --role dso"
        )
    return role


def _joining_bus(bus: str, network: Network) -> str:
    if (kept := network.merged.get(bus, bus)) not in network.nodes:
        hint = did_you_mean(bus, network.nodes)
        raise InputError(f'--bus "{bus}" is not a bus in service in {network.label}{hint}')
    return kept


def _begins_with(warning: str, file: str) -> bool:
    return warning.startswith((f"{file} line ", f"{file}: "))
