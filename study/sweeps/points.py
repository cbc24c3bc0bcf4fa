"""The points that a study spans, each checked before any runs."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from ...agents.grants import taken_from
from ...agents.plugins import SCHEMES
from ...market.errors import (
    InputError,
    UnsupportedError,
    legible,
    meant,
    unknown,
    with_keys_meant,
)
from ...market.record import Record
from ...protocols.options import Options
from ...scenarios.format.locate import bundled_cases, locate
from ..comparisons.lateness import untimed_settings
from ..comparisons.variants import Variant, benchmark_of, combinations
from ..files.json_files import encode
from ..plans.plan import make_plan
from ..plans.settings import SETTINGS, with_words_meant
from .derived import CHANGES, option_parts, references
from .design import Axis, Study, as_plain, entries_of, read_design, typed
from .figures import CONDITIONS, WITHOUT, checked_figure
from .measures import MEASURES
from .seeds import UNSAFE_RUNS
from .sharing import SHARING_KEYS, shared_out

MAX_POINTS = 1_000_000
NO_BENCHMARK = -1
_OWN_COLUMNS = (
    "point",
    "case",
    "scheme",
    "label",
    "inefficiency",
    "extra_cost",
    "inefficiency_bound",
    *MEASURES,
)
_RUN_KEYS = (
    *Options.__struct_fields__,
    *(name for name in SETTINGS if name != "factors"),
    *SHARING_KEYS,
)
# In a label, their values alone would not tell which option is meant.
_NAMED = ("controls", "delivery", "clock", "compute", "absent")
_GRID_KEYS = ("case", "scheme", "label", "factors", *_RUN_KEYS)


class SweepPoint(Record, frozen=True):
    case: str
    scheme: str
    options: dict[str, Any]
    """All that `run` takes, the factors too."""
    columns: dict[str, Any]
    """What stands for the point in the table."""
    benchmark: int
    """The index of the point with the common market under the same conditions."""


def read_study(reference: str | Path | Mapping[str, Any]) -> tuple[Study, list[SweepPoint]]:
    """From a file, a bundled study's name, or the same keys as a dictionary."""
    document, label, home = read_design(reference)
    try:
        study = typed(document)
        points = _points(study, home)
        known = {*_OWN_COLUMNS, *(column for point in points for column in point.columns)}
        known |= {part for point in points for part in option_parts(point.options)}
        # A figure has a value of these for a run that lacks them too.
        known |= {*WITHOUT, "real_time", UNSAFE_RUNS, CONDITIONS}
        if study.reference:
            labels = {point.columns["label"] for point in points}
            study = msgspec.structs.replace(study, reference=meant(study.reference, labels))
            references(points, study.reference)
            if taken := known & {*CHANGES}:
                raise InputError(f'the factor "{taken.pop()}" needs a name of its own')
            known |= {*CHANGES}
        figures = [checked_figure(figure, known) for figure in study.figures]
        return msgspec.structs.replace(study, figures=figures), points
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def _points(study: Study, home: Path) -> list[SweepPoint]:
    points: list[SweepPoint] = []
    index: dict[bytes, int] = {}
    labels: dict[int, str] = {}

    def add(case: str, variant: Variant, columns: dict[str, Any], benchmark: int | None) -> int:
        key = encode([case, variant.scheme, variant.options, columns, benchmark], order="sorted")
        if key not in index:
            index[key] = len(index)
            own = index[key] if benchmark is None else benchmark
            points.append(SweepPoint(case, variant.scheme, variant.options, columns, own))
        return index[key]

    spanned: list[tuple[str, Variant, str, dict[str, float]]] = []
    for number, grid in enumerate(study.grid, start=1):
        try:
            spanned += _span(grid, study.factors, home)
        except InputError as error:
            raise InputError(f"[[grid]] number {number}: {error}") from None
    cases = {case for case, *_ in spanned}
    untimed = untimed_settings([variant.options for _, variant, *_ in spanned], cases)
    for case, variant, label, factors in spanned:
        plain = benchmark_of(variant, untimed)
        benchmark = add(case, plain, _columns(case, plain, "", factors), None)
        columns = _columns(case, variant, label, factors)
        # The benchmark runs once, under the label of the first grid that asks for it.
        own = columns["label"]
        if variant == plain and labels.setdefault(benchmark, own) == own:
            points[benchmark] = msgspec.structs.replace(points[benchmark], columns=columns)
        else:
            add(case, variant, columns, benchmark)
    folders: dict[str, str] = {}
    for point in points:
        if (other := folders.setdefault(point.columns["case"], point.case)) != point.case:
            raise InputError(
                f"{other} and {point.case} would share a name in the table; rename one"
            )
    return points


def _span(
    grid: Mapping[str, Any], shared: Sequence[Axis], home: Path
) -> Iterator[tuple[str, Variant, str, dict[str, float]]]:
    options = with_keys_meant(grid, _GRID_KEYS)
    try:
        cases, schemes = (_names(options.pop(key, None), key) for key in ("case", "scheme"))
        axes = [*shared, *msgspec.convert(entries_of(Axis, options.pop("factors", [])), list[Axis])]
        label = msgspec.convert(options.pop("label", ""), str)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from None
    for key, value in options.items():
        if key in ("reference", "description"):
            raise InputError(f"{key} belongs at the top of the study, before any [[grid]]")
        if key not in _RUN_KEYS:
            raise InputError(unknown("key", key, _GRID_KEYS))
        if value == []:
            raise InputError(f"{key} has no value")
    names = [axis.name for axis in axes]
    for axis in axes:
        if (
            axis.name in (*_OWN_COLUMNS, *_RUN_KEYS)
            or names.count(axis.name) > 1
            or not axis.values
        ):
            raise InputError(f'the factor "{axis.name}" needs values, and a name of its own')
        with_words_meant(_factor(axis, axis.values[0]), f'the factor "{axis.name}"')
    sizes = [
        len(v)
        for v in (cases, schemes, *(a.values for a in axes), *options.values())
        if isinstance(v, list)
    ]
    if math.prod(sizes) > MAX_POINTS:
        raise InputError(f"it has more than the limit of {MAX_POINTS:,} points")
    cases = [_case(home, case) for case in cases]
    schemes = [SCHEMES.spelled(_beside(home, scheme)) for scheme in schemes]
    for case, scheme, chosen in itertools.product(cases, schemes, combinations(options)):
        chosen = _anchored(home, chosen)
        every_value = [_factor(axis, value) for axis in axes for value in axis.values]
        # A scheme that cannot take a case is a row. Any other mistake must stop the sweep now.
        with suppress(UnsupportedError), shared_out(case, chosen) as (own_case, own):
            make_plan(own_case, scheme, own | {"factors": every_value})
        for values in itertools.product(*(axis.values for axis in axes)):
            factors = {"factors": list(map(_factor, axes, values))} if axes else {}
            yield (
                case,
                Variant(scheme, chosen | factors),
                label,
                dict(zip(names, values, strict=True)),
            )


def single_point(case: str | Path, scheme: str | Path, options: Mapping[str, Any]) -> SweepPoint:
    """One run as `run` takes it, in which no list is an axis. It has no benchmark."""
    make_plan(case, scheme, options)
    given = as_plain({key: own for key, own in options.items() if own is not None}, "the options")
    variant = Variant(SCHEMES.spelled(_beside(Path(), scheme)), _anchored(Path(), given))
    folder = str(locate(case))
    columns = _columns(folder, variant, "", {})
    return SweepPoint(folder, variant.scheme, variant.options, columns, NO_BENCHMARK)


def _anchored(home: Path, options: Mapping[str, Any]) -> dict[str, Any]:
    """With each path taken from `home`."""
    chosen = dict(options)
    if strategy := chosen.get("strategy"):
        by_fsp = strategy if isinstance(strategy, dict) else {"*": strategy}
        chosen["strategy"] = {fsp: _beside(home, name) for fsp, name in by_fsp.items()}
    if devices := chosen.get("device"):
        listed = devices if isinstance(devices, list) else [devices]
        chosen["device"] = [_beside(home, name) for name in listed]
    if isinstance(grants := chosen.get("grant"), dict):
        chosen["grant"] = {name: _granted_beside(home, own) for name, own in grants.items()}
    return chosen


def _names(value: object, key: str) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        raise InputError(f"{key} must be a name or a list of names")
    return names


def _case(home: Path, reference: str) -> str:
    """A folder beside the study, or a bundled case, which none in the working folder may hide."""
    if (home / reference).exists():
        return str(locate(home / reference))
    name = meant(reference, bundled := bundled_cases())
    return str(bundled[name]) if name in bundled and Path(name).exists() else name


def _beside(home: Path, reference: object) -> str:
    """A plugin's path is taken from the study's own folder."""
    return str((home / str(reference)).resolve()) if ".py" in str(reference) else str(reference)


def _granted_beside(home: Path, grant: object) -> object:
    """So is a grant's. `make_plan` tells any fault."""
    if isinstance(grant, list):
        return [_granted_beside(home, each) for each in grant]
    return taken_from(home, grant) if isinstance(grant, str) else grant


def _factor(axis: Axis, value: float) -> dict[str, Any]:
    given = {
        "operator": axis.operator,
        "direction": axis.direction,
        "above_mw": axis.above_mw,
        "kind": axis.kind,
        "line": axis.line,
    }
    return {"on": axis.on, "value": value, **{key: item for key, item in given.items() if item}}


def _columns(
    case: str, variant: Variant, label: str, factors: Mapping[str, float]
) -> dict[str, Any]:
    scheme, columns = legible(Path(variant.scheme).name), {}
    for name, value in variant.options.items():
        if name == "strategy":
            columns[name] = ", ".join(
                legible(f"{k}={Path(v).name}").removeprefix("*=") for k, v in value.items()
            )
        elif name == "absent" and isinstance(value, list):
            columns[name] = " ".join(value)
        elif name not in ("factors", "grant", "device", "share_out"):
            columns[name] = (
                msgspec.json.encode(value).decode() if isinstance(value, dict | list) else value
            )
    words = [
        f"{name} {value}" if name in _NAMED else value
        for name, value in columns.items()
        if isinstance(value, str)
    ]
    words += ["one by one"] * bool(columns.get("one_by_one"))
    words += ["real time"] * bool(columns.get("real_time"))
    label = label or ", ".join([scheme, *words])
    return {
        "case": legible(Path(case).name),
        "scheme": scheme,
        "label": label,
        **columns,
        **factors,
    }
