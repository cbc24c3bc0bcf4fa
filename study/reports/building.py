"""From a folder of results to its `report.html`."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

from ...broker.journal import JOURNAL_FILE
from ...market.errors import InputError, WriteError, one_of, writing
from ...scenarios.tables.writing import write_file
from ..comparisons.folder import COMPARISON_FILE, Comparison
from ..results.calendar import Calendar
from ..results.result import FAILURE_FILE, RESULT_FILE, Result
from ..sweeps.folder import SWEEP_FILE, Sweep

if TYPE_CHECKING:
    from .page import Page

REPORT_FILE = "report.html"
FIGURES_FOLDER = "figures"
FIGURE_FORMATS = ("svg", "pdf")


def report(
    folder: str | Path, *, figures: Literal["svg", "pdf"] | None = None, public: bool = False
) -> Path:
    """Write `report.html` into the folder of a run, a comparison or a sweep, and return its path.

    With `figures`, each figure also goes to a file of that format under `figures/`. With `public`,
    the agents' private folders stay unread.
    """
    if figures is not None:
        figures = one_of("figure format", figures, FIGURE_FORMATS)
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give that of a run, a comparison or a sweep")

    # matplotlib takes longer to import than most commands take to start.
    from .drawing import house_style

    with house_style():
        page = _compose(folder, figures, public)
    files = {folder / FIGURES_FOLDER / name: content for name, content in page.files.items()}
    files[folder / REPORT_FILE] = page.html().encode()
    for path, content in files.items():
        _write(path, content)
    return folder / REPORT_FILE


def _compose(folder: Path, figures: str | None, public: bool) -> "Page":
    from .comparison_page import describe_comparison
    from .long_page import describe_long_run, is_long
    from .page import Page
    from .run_page import describe_run
    from .sweep_page import describe_sweep

    page = Page(figures, public)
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
    return page


def _write(path: Path, content: bytes) -> None:
    try:
        with writing(path):
            path.parent.mkdir(exist_ok=True)
        write_file(path, content)
    except WriteError as error:
        raise InputError(str(error)) from None
