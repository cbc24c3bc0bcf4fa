"""From a folder of results to its `report.html`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from ...broker.journal import JOURNAL_FILE
from ...market.errors import InputError, WriteError, one_of, writing
from ...scenarios.tables.writing import write_file
from ..comparisons.folder import COMPARISON_FILE, Comparison
from ..launch.before import befores_of
from ..launch.launcher import Launcher, ServerHandle, server_of
from ..launch.references import split_of
from ..launch.running import Progress
from ..results.calendar import Calendar
from ..results.result import FAILURE_FILE, RESULT_FILE, Result
from ..sweeps.folder import SWEEP_FILE, Sweep

if TYPE_CHECKING:
    from .page import Page

REPORT_FILE = "report.html"
FIGURES_FOLDER = "figures"
FIGURE_FORMATS = ("svg", "pdf")
# Of the markets of all runs, for their references, and of the longest, for a run with no market.
QUICK_S, _BRIEF_S = 60.0, 300.0


def report(
    folder: str | Path,
    *,
    figures: Literal["svg", "pdf"] | None = None,
    public: bool = False,
    cost_split: bool | None = None,
    launcher: Launcher | None = None,
    progress: Progress | None = None,
) -> Path:
    """Write `report.html` into the folder of a run, a comparison or a sweep, and return its path.

    With `figures`, each figure also goes to a file of that format under `figures/`. With `public`,
    the agents' private folders stay unread.

    `cost_split` says whether to clear each run again with no limits, unless that has been done. By
    default that happens if the markets took under a minute in all, and ran no user's code. The
    grids before the market take one quick run more.
    """
    if public and cost_split:
        raise InputError(
            "--cost-split has the agents read their private data, which --public forbids; "
            "report once without --public, and the folder keeps the split"
        )
    if figures is not None:
        figures = one_of("figure format", figures, FIGURE_FORMATS)
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give that of a run, a comparison or a sweep")

    # matplotlib takes longer to import than most commands take to start.
    from .drawing import house_style
    from .page import Page

    page = Page(figures, public)
    with server_of(launcher) as server:
        _clear_again(page, _results(folder, cost_split), cost_split, server, progress)
    with house_style():
        _compose(page, folder)
    files = {folder / FIGURES_FOLDER / name: content for name, content in page.files.items()}
    files[folder / REPORT_FILE] = page.html().encode()
    for path, content in files.items():
        _write(path, content)
    return folder / REPORT_FILE


def _results(folder: Path, is_asked: bool | None) -> list[Result]:
    if is_asked and (folder / SWEEP_FILE).exists():
        raise InputError("a sweep keeps no run to split; use `run` or `compare` with --cost-split")
    if (folder / COMPARISON_FILE).exists():
        return [result for _, result in Comparison(folder)._results()]
    return [Result(folder)] if (folder / RESULT_FILE).exists() else []


def _clear_again(
    page: "Page",
    results: Sequence[Result],
    is_asked: bool | None,
    server: ServerHandle,
    progress: Progress | None,
) -> None:
    """A folder may be somebody else's, so the code that it names runs only if that is asked for."""
    settings = [result._summary.settings for result in results]
    is_long = any(result._summary.timing.market_s > _BRIEF_S for result in results)
    why_not = ""
    if page.public:
        why_not = "--public runs nothing anew"
    elif not is_asked and (is_long or any(own.device or own.grant for own in settings)):
        why_not = "they take a run of their own, which --cost-split starts"
    page.befores = befores_of(results, None if why_not else server, why_not)
    unsplit = [result for result in results if not result._split]
    if is_asked or (is_asked is None and not page.public and _is_harmless(unsplit)):
        page.splits = {result.folder: split_of(result, server, progress) for result in unsplit}


def _is_harmless(results: Sequence[Result]) -> bool:
    runs = [result._summary for result in results]
    seconds = sum(run.timing.market_s * max(len(run.repeats), 1) for run in runs)
    return seconds < QUICK_S and not any(run.settings.plugins or run.settings.grant for run in runs)


def _compose(page: "Page", folder: Path) -> None:
    from .comparison_page import describe_comparison
    from .long_page import describe_long_run, is_long
    from .run_page import describe_run
    from .sweep_page import describe_sweep

    if (folder / SWEEP_FILE).exists():
        describe_sweep(page, Sweep(folder))
    elif (folder / COMPARISON_FILE).exists():
        describe_comparison(page, Comparison(folder))
    elif any((folder / name).exists() for name in (RESULT_FILE, FAILURE_FILE, JOURNAL_FILE)):
        result = Result(folder)
        if is_long(calendar := Calendar(result._summary.periods)):
            describe_long_run(page, result, calendar)
        else:
            describe_run(page, result)
    else:
        raise InputError(
            f"{folder} holds no finished run, comparison or sweep: "
            f"it has no {RESULT_FILE}, {COMPARISON_FILE} or {SWEEP_FILE}"
        )


def _write(path: Path, content: bytes) -> None:
    try:
        with writing(path):
            path.parent.mkdir(exist_ok=True)
        write_file(path, content)
    except WriteError as error:
        raise InputError(str(error)) from None
