"""Writing to the terminal. Results go to standard output, and all else to standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from textwrap import TextWrapper

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...market.errors import WriteError
from ..files.json_files import as_json
from ..results import display
from ..results.display import Block, Headline, Line, Notes, Standing
from ..results.wording import UNSAFE_UNDER_AC, printable
from ..results.wording import figure as figure

EXIT_BAD_INPUT, EXIT_INFEASIBLE, EXIT_FAILED, EXIT_INTERRUPTED = 2, 3, 4, 130

_STYLES = {
    "safe": "green",
    "unsafe": "bold red",
    UNSAFE_UNDER_AC: "bold red",
    "failed": "bold red",
    "infeasible": "bold yellow",
    "not converged": "yellow",
    "unsupported": "dim",
}
# In a log, where nothing can be redrawn, progress gets a line this often.
_LOG_INTERVAL_S = 10.0
_LONGEST_WORD = 18

# Users' text must never be read as markup.
console = Console(markup=False, highlight=False, emoji=False)


def say(text: str = "", style: str = "") -> None:
    """One line, which the terminal wraps, so that a path or an error can be copied whole."""
    console.print(printable(text), style=style, soft_wrap=True)


def paragraph(text: str, indent: int = 0) -> None:
    wrapper = TextWrapper(console.width, " " * indent, " " * indent, break_on_hyphens=False)
    for line in text.split("\n"):
        say(wrapper.fill(line))


def complain(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def print_json(document: object) -> None:
    print_bytes(as_json(document))


def print_bytes(chunks: Iterable[bytes]) -> None:
    """A chunk that is longer than the buffer fails at once, and not in the last flush."""
    for chunk in chunks:
        try:
            sys.stdout.buffer.write(chunk)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise WriteError(f"cannot write standard output: {error.strerror or error}") from None
    sys.stdout.flush()


def print_blocks(blocks: Iterable[Block]) -> None:
    for block in blocks:
        match block:
            case Headline(before, standing, after):
                console.print(*map(_cell, (before, standing, after)), sep="")
            case Line(text, "paragraph", indent):
                paragraph(text, indent)
            case Line(text, kind, indent):
                say(" " * indent + text, {"title": "bold", "warning": "yellow"}.get(kind, ""))
            case display.Table(header, rows, words, wrap_figures):
                print_table(header, rows, words, wrap_figures)
            case Notes(each):
                print_blocks(line for note in each for line in note)


def print_table(
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    words: int = 1,
    wrap_figures: bool = False,
) -> None:
    """The first `words` columns hold text and may wrap. The others hold figures."""
    cells = [list(map(_cell, row)) for row in (header, *rows)]
    widths = _widths(cells, wrapping=len(header) if wrap_figures else words, words=words)
    # Rich would cut a figure short to make a table fit, so it is given every width.
    table = Table(
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        padding=(0, 1, 0, 0),
        width=_span(widths),
    )
    for i, (title, width) in enumerate(zip(cells[0], widths, strict=True)):
        justify = "left" if i < words else "right"
        table.add_column(title, justify=justify, overflow="fold", width=width)
    for row in cells[1:]:
        table.add_row(*row)
    console.print(table, crop=False)


def _widths(cells: Sequence[Sequence[str | Text]], wrapping: int, words: int) -> list[int]:
    """Within the terminal if wrapping at spaces can do it, and else wider."""
    columns = [[str(cell) for cell in column] for column in zip(*cells, strict=True)]
    widths = [
        max(cell_len(line) for c in column for line in c.split("\n")) or 1 for column in columns
    ]
    least = list(widths)
    for i, column in enumerate(columns[:wrapping]):
        longest = max((cell_len(word) for cell in column for word in cell.split()), default=1)
        least[i] = min(longest, _LONGEST_WORD) if i < words else longest
    for _ in range(_span(widths) - console.width):
        slackest = max(range(len(widths)), key=lambda i: widths[i] - least[i])
        widths[slackest] = max(widths[slackest] - 1, least[slackest])
    return widths


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + 2 * (len(widths) - 1)


def _cell(text: str) -> str | Text:
    if not isinstance(text, Standing):
        return printable(text)
    return Text(text, _STYLES.get(text.partition(",")[0], ""))


@contextmanager
def progress() -> Iterator[Callable[[int, int | None, str], None]]:
    """Yields a function to call with (done, total, what is being done)."""
    errors = Console(stderr=True)
    if not errors.is_terminal:
        due = time.monotonic() + _LOG_INTERVAL_S

        def log(done: int, total: int | None, doing: str) -> None:
            nonlocal due
            if time.monotonic() > due:
                due = time.monotonic() + _LOG_INTERVAL_S
                complain(f"[{done}/{total}] {doing}" if total else doing)

        yield log
        return

    from rich import progress as bars

    columns = (
        bars.SpinnerColumn(),
        bars.BarColumn(20),
        bars.TaskProgressColumn("{task.completed}/{task.total}"),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.description}", markup=False),
    )
    with bars.Progress(*columns, console=errors, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda done, total, doing: bar.update(
            task, completed=done, total=total, description=printable(doing)
        )
