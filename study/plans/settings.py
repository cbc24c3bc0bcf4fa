"""How a run is carried out, as opposed to which market it clears."""

import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_args

import msgspec
from msgspec.structs import replace

from ...agents.grants import parse_grant
from ...agents.plugins import STRATEGIES, resolve_devices
from ...agents.strategies import split_percent
from ...broker.links import NETWORKS, Faults, Links
from ...broker.sockets import DEFAULT_TIMEOUT_S
from ...market.bids.bid import Direction
from ...market.errors import InputError, meant, one_of, unknown, with_keys_meant
from ...market.factors import GRID_SETTINGS, OF_GRIDS, Factor, Quantity
from ...market.system import System
from ...protocols.clock import Compute
from ...protocols.options import Range, checked
from ...scenarios.format.assets import Kind
from ...scenarios.tables.size_caps import MAX_PERIODS

EVERY_FSP = "*"
ClockKind = Literal["real", "simulated"]


class Settings(Faults, frozen=True):
    link: dict[str, dict[str, float]] = msgspec.field(default_factory=dict)
    """Faults of one agent's links, `A`, or of one link, `A:B`."""
    seed: int = 0
    ac_check: bool = False
    mip_gap: float = 0.0
    time_limit: float = 600.0
    timeout: float = DEFAULT_TIMEOUT_S
    require_isolation: bool = False
    piece: int | None = None
    """How many periods travel together at most."""
    strategy: dict[str, str] = msgspec.field(default_factory=dict)
    """By FSP."""
    factors: tuple[Factor, ...] = ()
    plugins: tuple[str, ...] = ()
    repeat: int = 1
    device: tuple[str, ...] = ()
    """The names of the users' kinds."""
    grant: dict[str, tuple[str, ...]] = msgspec.field(default_factory=dict)
    """By agent."""
    samples: int = 0
    network: str | None = None
    """The kind of link whose faults stand where none is given."""
    clock: ClockKind = "real"
    compute: Compute = 0.0
    deadline: float | None = None
    absent: tuple[str, ...] = ()

    def links(self) -> Links:
        faults = Faults(*(getattr(self, name) for name in Faults.__struct_fields__))
        return Links(faults, self.link, self.seed, self.absent)

    def strategy_of(self, agent: str, system: System) -> str:
        if system.agents[agent].role != "fsp":
            return "cost"
        return self.strategy.get(agent, self.strategy.get(EVERY_FSP, "cost"))


SETTINGS = tuple(name for name in Settings.__struct_fields__ if name != "plugins")

_DELAY: Range = (lambda ms: 0 <= ms <= 600_000, "a number of ms from 0 to 600000")
_SECONDS: Range = (lambda seconds: 0 <= seconds <= 1e6, "a number of seconds, at least 0")
_RANGES: dict[str, Range] = {
    "latency": _DELAY,
    "jitter": _DELAY,
    "loss": (lambda share: 0 <= share <= 0.9, "a fraction from 0 to 0.9"),
    "bandwidth": (lambda kbit: 0.1 <= kbit < math.inf, "a number of kbit/s, at least 0.1"),
    "seed": (lambda seed: 0 <= seed < 2**63, "a whole number, at least 0"),
    "timeout": (lambda seconds: 0.1 <= seconds <= 6000, "a number of seconds from 0.1 to 6000"),
    "piece": (lambda periods: 1 <= periods <= MAX_PERIODS, "a number of periods, at least 1"),
    "repeat": (lambda count: 1 <= count <= 10_000, "a whole number from 1 to 10000"),
    "samples": (lambda count: 0 <= count <= 100_000, "a whole number up to 100000"),
    "outage_share": (lambda share: 0 <= share <= 0.9, "a fraction from 0 to 0.9"),
    "outage_length": (lambda seconds: 0.1 <= seconds <= 1e6, "a number of seconds, at least 0.1"),
    **dict.fromkeys(("down_from", "down_until"), _SECONDS),
    "deadline": (lambda seconds: 0 < seconds <= 1e6, "a number of seconds, above 0"),
    "compute": (
        lambda own: own == "measured" or 0 <= own <= 1e6,
        "a number of seconds, or measured",
    ),
    "absent": (lambda _: True, "the names of DSOs or FSPs"),
    "require_isolation": (lambda _: True, "True or False"),
    "ac_check": (lambda _: True, "True or False"),
    "mip_gap": (lambda gap: 0 <= gap <= 10, "a fraction, such as 0.001"),
    "time_limit": (lambda seconds: 0.001 <= seconds <= 1e6, "a number of seconds, at least 0.001"),
    "factors": (
        lambda _: True,
        f"factors with `on` ({', '.join(get_args(Quantity))}) and a `value`, "
        "and perhaps `operator` and `direction` (up or down)",
    ),
    "link": (lambda _: True, 'faults by link, such as {"tso:dso1": {"latency": 50}}'),
}
_FACTOR_RANGES = {"minimum": (0, 1), "ratio": (0.5, 2), "v_set_pu": (0.5, 1.5)}
_FACTOR_RANGES |= dict.fromkeys(("v_min_pu", "v_max_pu"), (0, 2)) | {"circuits": (0, 10)}


def parse_settings(given: Mapping[str, Any], system: System, plugin: str | None) -> Settings:
    """`plugin` is the source of the scheme, if that is a user's."""
    plain = {
        name: value for name, value in given.items() if name not in ("strategy", "grant", "device")
    }
    # Where thousands of processes share a few cores, each may have to wait long for its turn.
    plain.setdefault("timeout", max(DEFAULT_TIMEOUT_S, len(system.agents) / 10))
    if isinstance(factors := plain.get("factors"), list | tuple):
        plain["factors"] = [with_words_meant(factor) for factor in factors]
    settings = Settings(**checked(Settings, _with_time_spelled(plain), _RANGES))
    settings = replace(settings, absent=_absent(settings, system))
    link: dict[str, dict[str, float]] = {}
    for ends, faults in settings.link.items():
        link.setdefault(_link_ends(ends, system), {}).update(_link_faults(faults))
    _check_time(replace(settings, link=link), given)
    factors = tuple(_checked_factor(factor, system) for factor in settings.factors)
    strategy, sources = {}, [plugin]
    for fsp, reference in _by_fsp(given.get("strategy", {}), system).items():
        strategy[fsp], source = resolve_strategy(reference)
        sources.append(source)
    devices = resolve_devices(given.get("device", ()))
    settings, sources = replace(settings, device=tuple(devices)), [*sources, *devices.values()]
    plugins = tuple(source for source in dict.fromkeys(sources) if source)
    settings = replace(settings, grant=_grants(given.get("grant", {}), system))
    return replace(settings, link=link, factors=factors, strategy=strategy, plugins=plugins)


def _with_time_spelled(given: dict[str, Any]) -> dict[str, Any]:
    """With the named links' faults, and `none` for no deadline or nobody absent, as in a study."""
    none = [k for k in ("deadline", "absent", "network") if str(given.get(k)).lower() == "none"]
    given = {name: value for name, value in given.items() if name not in none}
    if isinstance(absent := given.get("absent"), str):
        given["absent"] = (absent,)
    if "clock" in given:
        given["clock"] = one_of("--clock", str(given["clock"]), get_args(ClockKind))
    if isinstance(compute := given.get("compute"), str):
        given["compute"] = meant(compute, ["measured"])
        with suppress(ValueError):
            given["compute"] = float(compute)
    if isinstance(links := given.get("link"), Mapping):
        given["link"] = {ends: _named_faults(own) for ends, own in links.items()}
    if "network" in given:
        given["network"] = _network(given["network"])
        given = NETWORKS[given["network"]] | given
    return given


def _network(name: object) -> str:
    return one_of("network", "fibre" if str(name).lower() == "fiber" else str(name), NETWORKS)


def _named_faults(given: object) -> object:
    """A link's name stands for its latency, jitter, bandwidth and loss."""
    given = {"network": given} if isinstance(given, str) else given
    if not (isinstance(given, Mapping) and "network" in given):
        return given
    own = {name: value for name, value in given.items() if name != "network"}
    return {"loss": 0.0} | NETWORKS[_network(given["network"])] | own


def _absent(settings: Settings, system: System) -> tuple[str, ...]:
    choices = [*system.named("dso"), *system.named("fsp")]
    names = tuple(dict.fromkeys(meant(name, choices) for name in settings.absent))
    for name in (name for name in names if name not in choices):
        raise InputError("--absent: " + unknown("DSO or FSP", name, choices))
    return names


def _check_time(settings: Settings, given: Mapping[str, Any]) -> None:
    if settings.absent and not settings.deadline:
        raise InputError(
            f"--absent needs a --deadline, or the run would wait for {settings.absent[0]} for ever"
        )
    if "compute" in given and settings.clock == "real":
        raise InputError(
            "--compute has no effect under the real clock, where computing takes its true time; "
            "add --clock simulated, or leave it out"
        )
    links = settings.links()
    for ends in ("", *settings.link):
        own = replace(links.stated("", ""), **settings.link.get(ends, {}))
        starts = own.down_from or "down_from" in (settings.link[ends] if ends else given)
        if starts and own.down_until <= own.down_from:
            where = f"--link {ends}: down_until" if ends else "--down-until"
            raise InputError(f"{where} must be after the outage's start, at {own.down_from:g} s")
    if "outage_length" in given and not any(
        own.get("outage_share") for own in (given, *settings.link.values())
    ):
        raise InputError("--outage-length has no effect without --outage-share; add that")


def resolve_strategy(reference: str | Path) -> tuple[str, str | None]:
    """`NAME` or `NAME:PERCENT`, and the source of the strategy if it is a user's."""
    name, percent = split_percent(reference) if isinstance(reference, str) else (reference, None)
    kind, source = STRATEGIES.resolve(name)
    if percent is not None and kind.percent is None:
        raise InputError(f"the strategy {kind.name} takes no percentage")
    return kind.name + ("" if percent is None else f":{percent:zg}"), source


def _grants(given: object, system: System) -> dict[str, tuple[str, ...]]:
    wrong = InputError(
        f'grant takes grants by agent, such as {{"dso1": ["read=net.json"]}}, not {given!r}'
    )
    if not isinstance(given, Mapping):
        raise wrong
    grants: dict[str, tuple[str, ...]] = {}
    for name, own in given.items():
        texts = [own] if isinstance(own, str) else own
        if not (
            isinstance(texts, list | tuple) and all(isinstance(t, str) for t in (name, *texts))
        ):
            raise wrong
        if not name:
            raise InputError(f"--grant must name the agent, as in AGENT:{texts[0]}")
        if (name := meant(name, system.agents)) not in system.agents:
            raise InputError("--grant: " + unknown("agent", name, system.agents))
        grants[name] = tuple(dict.fromkeys((*grants.get(name, ()), *map(parse_grant, texts))))
    return grants


def _link_ends(ends: str, system: System) -> str:
    names = [meant(name, system.agents) for name in ends.split(":")]
    for name in names:
        if name not in system.agents:
            raise InputError("--link: " + unknown("agent", name, system.agents))
    if len(names) > 2 or len(set(names)) < len(names):
        raise InputError(f'--link: "{ends}" must be one agent or two')
    return ":".join(names)


def _link_faults(given: Mapping[str, float]) -> dict[str, float]:
    faults = with_keys_meant(given, Faults.__struct_fields__)
    for name in faults:
        if name not in Faults.__struct_fields__:
            raise InputError("--link: " + unknown("fault", name, Faults.__struct_fields__))
    checked(Faults, faults, _RANGES)
    return faults


def with_words_meant(factor: object, called: str = "a factor") -> object:
    if not isinstance(factor, Mapping):
        return factor
    words = {"on": get_args(Quantity), "direction": get_args(Direction)}
    spelled = {key: meant(value, words.get(key, ())) for key, value in factor.items()}
    for key, choices in words.items():
        if isinstance(word := spelled.get(key), str) and word not in choices:
            raise InputError(f"{called}: {unknown(f'`{key}`', word, choices)}")
    return spelled


def _checked_factor(factor: Factor, system: System) -> Factor:
    choices = ("tso", "dso", *system.operators)
    factor = replace(factor, operator=meant(factor.operator, choices))
    if factor.operator not in (None, *choices):
        raise InputError(
            f"a factor: {unknown('operator', str(factor.operator), dict.fromkeys(choices))}"
        )
    least, most = _FACTOR_RANGES.get(factor.on, (0, 1e6))
    if not least <= factor.value <= most:
        raise InputError(
            f"a factor on {factor.on} must be from {least:g} to {most:g}, not {factor.value:g}"
        )
    if factor.on in GRID_SETTINGS and not any(factor.concerns(o, system) for o in system.operators):
        raise InputError(
            f'a factor on {factor.on} needs a DSO with voltages, which grid_model "dc" lacks'
        )
    if factor.on in OF_GRIDS and (factor.direction or factor.above_mw or factor.kind):
        raise InputError(f"a factor on {factor.on} takes no direction, no above_mw and no kind")
    if factor.on == "capacity" and (factor.direction or factor.above_mw):
        raise InputError("a factor on capacity takes no direction and no above_mw")
    if factor.on == "circuits" and (factor.line is None or factor.value % 1):
        raise InputError("a factor on circuits needs a line, and a whole number to add beside it")
    if factor.line is not None and factor.on not in ("limit", "ratio", "circuits"):
        raise InputError(
            "only a factor on circuits, limit or ratio takes a line, and this one is on "
            f"{factor.on}"
        )
    if factor.line is not None and sum(factor.concerns(o, system) for o in system.operators) != 1:
        raise InputError(f'a factor on the line "{factor.line}" needs the name of its operator')
    if factor.kind:
        return replace(factor, kind=one_of("kind of asset", factor.kind, get_args(Kind)))
    return factor


def _by_fsp(given: Any, system: System) -> Mapping[str, str | Path]:
    by_fsp = given if isinstance(given, Mapping) else {EVERY_FSP: given}
    by_fsp = with_keys_meant(by_fsp, system.named("fsp"))
    for fsp in by_fsp:
        if fsp != EVERY_FSP and fsp not in system.named("fsp"):
            raise InputError("--strategy: " + unknown("FSP", fsp, system.named("fsp")))
    return by_fsp
