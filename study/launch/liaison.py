"""At home: a thread that stays in touch with one worker's outpost for the length of a run."""

import re
import secrets
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from ...agents.search_news import SEARCH_FILE
from ...market.errors import FlexrelayError, InputError, RunError
from ..files.json_files import decode, encode
from .calls import NEWS_S, Answer, Ask, Begin, Call, News, Open, Opened, Refusal, Stop, Store
from .jobs import Exit
from .outpost import Files, attend, own_version
from .postings import Posting
from .tails import Tails, add_part

# The first call imports flexrelay on the worker, perhaps from a slow shared disk.
_FIRST_CALL_S = 60.0


class LostError(RunError):
    """A worker can no longer be asked about its agents."""


class Liaison:
    """Its own thread renews the lease, so a slow `progress` or `invite` ends no agent."""

    def __init__(
        self, client: Any, posting: Posting, orders: Open, files: Mapping[str, Path], folder: Path
    ) -> None:
        self.posting, self.address = posting, ""
        self.opened: Opened | None = None
        self.exits: list[Exit] = []
        self.error: FlexrelayError | None = None
        self._client, self._orders, self._files, self._folder = client, orders, files, folder
        self._run, self._may_go_on = secrets.token_hex(16), threading.Event()
        self._stopper: threading.Thread | None = None
        self._search = ""
        self._thread = threading.Thread(target=self._live, daemon=True)
        self._thread.start()

    def begin(self, address: str) -> None:
        """Have the agents start, and reach the broker there."""
        self.address = address
        self._may_go_on.set()

    def stop(self) -> None:
        """Have the agents end. This does not wait, as the worker may be silent."""
        if not self._stopper:
            self._stopper = threading.Thread(target=self._tell_to_stop, daemon=True)
            self._stopper.start()
            self._may_go_on.set()

    def join(self, seconds: float | None = None) -> None:
        """Wait until the agents have ended and their files are home, or the worker is lost."""
        self._thread.join(seconds)

    def _tell_to_stop(self) -> None:
        if self.opened and self._thread.is_alive():
            with suppress(FlexrelayError):
                self._call(Stop())

    def _live(self) -> None:
        try:
            opened, _ = self._call(self._orders)
            assert isinstance(opened, Opened)
            self.opened, tails = opened, Tails()
            while not self._stopper and (part := tails.take(self._files)):
                self._call(Store(), part)
            while not self._may_go_on.wait(NEWS_S):
                self._call(Store())
            self._call(Stop() if self._stopper else Begin(self.address))
            self._follow()
        except FlexrelayError as error:
            self.error = error
        except Exception as error:
            self.error = RunError(f"cannot serve the worker {self.posting.worker}: {error}")
        if self.error and not isinstance(self.error, LostError):
            self._tell_to_stop()
        self._show_search("")

    def _follow(self) -> None:
        while True:
            news, part = self._call(Ask())
            assert isinstance(news, News)
            add_part(part, self._folder)
            self.exits += news.exits
            self._show_search(news.search)
            if news.failure:
                raise self._lost(news.failure, "failed")
            if news.is_last:
                return
            if self._stopper and not self._stopper.is_alive():
                # Its call may have gone astray, and asking for news keeps the agents alive.
                self._call(Stop())

    def _show_search(self, search: str) -> None:
        if search != self._search:
            self._search, file = search, self._folder / self._orders.system.tso / SEARCH_FILE
            with suppress(OSError):
                if search:
                    file.write_text(search, "utf-8")
                else:
                    file.unlink()

    def _call(self, call: Call, files: Files | None = None) -> tuple[Opened | News, Files]:
        worker, is_first = self.posting.worker, isinstance(call, Open)
        seconds = max(self._orders.patience_s, _FIRST_CALL_S * is_first)
        said = (own_version(), self._run, encode(call), files or {})
        try:
            packed = self._client.run(
                attend, *said, workers=[worker.address], callback_timeout=seconds
            )[worker.address]
        except Exception as error:
            if self._client.status != "running" or (
                isinstance(error, OSError) and not self._has_scheduler(seconds)
            ):
                raise self._lost("the scheduler is out of reach") from None
            if isinstance(error, TimeoutError):
                raise self._lost(f"no answer came for {seconds:g} s") from None
            if isinstance(error, OSError):
                raise self._lost("its connection closed") from None
            # Dask hands on a failed import as a plain exception.
            if is_first and re.search("ImportError|ModuleNotFoundError", repr(error)):
                raise InputError(
                    f"the worker {worker} cannot load flexrelay {own_version()}: {error}; "
                    "install it there, and start the worker again"
                ) from None
            raise self._lost(f"{type(error).__name__}: {error}", "failed") from None
        text, files = msgspec.msgpack.decode(packed, type=tuple[bytes, Files])
        if not isinstance(answer := decode(text, Answer), Refusal):
            return answer, files or {}
        if answer.is_bad_input:
            raise InputError(f"on the worker {worker}: {answer.cause}")
        raise self._lost(answer.cause, "failed")

    def _has_scheduler(self, seconds: float) -> bool:
        """A call can break before the client learns that it was the scheduler that went."""
        try:
            self._client.nthreads(callback_timeout=seconds)
        except Exception:
            return False
        return True

    def _lost(self, cause: str, how: str = "was lost") -> LostError:
        worker, agents = self.posting.worker, ", ".join(self.posting.agents)
        return LostError(f"the worker {worker} {how}, and with it {agents}: {cause}")
