"""How far a long search has come, as a line in the agent's own folder for the launcher to show."""

import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

SEARCH_FILE = "search.txt"
_EVERY_S = 1.0
_WORDS = {
    "upper_bound": "best cost {:z,.2f} €",
    "lower_bound": "bound {:z,.2f} €",
    "cost": "cost {:z,.2f} €",
    "primal_residual_mw": "flows {:.2g} MW apart",
}


class SearchNews:
    """The file is there only while a piece clears."""

    def __init__(self, folder: Path) -> None:
        self._file = folder / SEARCH_FILE
        self.clear()

    def show(self, iteration: int, figures: Mapping[str, float]) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + _EVERY_S
            said = (words.format(figures[key]) for key, words in _WORDS.items() if key in figures)
            with suppress(OSError):
                self._file.write_text(", ".join([f"iteration {iteration:,}", *said]), "utf-8")

    def clear(self) -> None:
        self._due = 0.0
        with suppress(OSError):
            self._file.unlink()


def search_news(folder: Path) -> str:
    try:
        return (folder / SEARCH_FILE).read_text("utf-8", "ignore")[:100]
    except OSError:
        return ""
