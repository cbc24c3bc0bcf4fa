"""On a Dask worker: the agents that one run has there, from their keys to their last files.

Home calls `attend` on the worker itself. That is no task, so Dask never runs it again elsewhere.
Each call renews a lease, without which the fork server ends the agents.
"""

import asyncio
import logging
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache
from importlib.metadata import version
from itertools import permutations
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ...agents.grants import check_grants, parse_grant
from ...agents.own_files import CARRIED_FILE
from ...agents.search_news import SEARCH_FILE, search_news
from ...agents.task import TEMPORARY, AgentTask
from ...broker.keys import make_keys
from ...market.errors import FlexrelayError, InputError
from ..files.json_files import decode, encode
from ..plans.parcels import CASE
from .calls import NEWS_S, OUT, Answer, Ask, Begin, Call, News, Open, Opened, Refusal, Stop
from .jobs import AGENT_LOG, Exit, Job, Lease
from .launcher import ServerHandle
from .local_run import agent_child
from .placed import new_out, own_folder, tidy_out
from .tails import PART_BYTES, Tails, add_part

Files = dict[str, bytes]

_SILENCE = "it heard nothing from the command for too long, and ended its agents"
_outposts: "dict[str, Outpost]" = {}
# Their libraries stay imported for the next run. They end when the worker does.
_idle_servers: list[ServerHandle] = []


@cache
def own_version() -> str:
    return version("flexrelay")


async def attend(homes_version: str, run: str, call: bytes, files: Files) -> bytes:
    """The answer and its files, packed. A thread keeps the worker's own loop free meanwhile."""
    logging.getLogger("distributed.worker").addFilter(_is_no_routine_call)
    answer, files = await asyncio.to_thread(_answer, homes_version, run, call, files)
    return msgspec.msgpack.encode((encode(answer), files))


def _is_no_routine_call(record: logging.LogRecord) -> bool:
    """Dask would log a line for each, every second."""
    return record.levelno > logging.INFO or record.args != (attend.__name__,)


def _answer(homes_version: str, run: str, text: bytes, files: Files) -> tuple[Answer, Files]:
    try:
        if homes_version != own_version():
            raise InputError(
                f"it has flexrelay {own_version()}, and the command has {homes_version}; "
                "install the same on both"
            )
        if isinstance(call := decode(text, Call), Open):
            return Outpost(run, call).opened, {}
        if outpost := _outposts.get(run):
            return outpost.answer(call, files)
        return Refusal(f"it was restarted, or {_SILENCE}"), {}
    except (FlexrelayError, OSError) as error:
        return Refusal(str(error), isinstance(error, InputError)), {}


class Outpost:
    def __init__(self, run: str, orders: Open) -> None:
        self._orders, self._changed = orders, threading.Condition()
        self._heard_at, self._address, self._failure = time.monotonic(), "", ""
        self._is_stopped = self._is_over = self._is_told = False
        self._exits: list[Exit] = []
        self._tails, self._is_behind = Tails(), False
        self._unplaced = [task.name for task in orders.tasks if task.name not in orders.folders]
        try:
            self._server = _idle_servers.pop()
        except IndexError:
            self._server = ServerHandle(None)
        with ExitStack() as stack:
            stack.callback(_idle_servers.append, self._server)
            self._scratch = stack.enter_context(self._server.turn())
            self._lease = self._scratch / "lease"
            self._lease.touch()
            self._tasks = self._settle(stack)
            keys = make_keys(task.name for task in self._tasks)[1]
            self._keys = [replace(key, broker_public=orders.broker_public) for key in keys]
            outs = {task.name: task.out for task in self._tasks if task.name in orders.folders}
            self.opened = Opened({key.name: key.public for key in keys}, outs)
            _outposts[run] = self
            stack.callback(_outposts.pop, run)
            threading.Thread(target=self._live, args=(stack.pop_all(),), daemon=True).start()

    def answer(self, call: Call, files: Files) -> tuple[News, Files]:
        with self._changed:
            self._heard_at = time.monotonic()
            with suppress(FileNotFoundError):
                os.utime(self._lease)
            add_part(files, self._scratch)
            if isinstance(call, Ask):
                return self._news()
            if isinstance(call, Begin):
                # Home has what the files hold so far.
                self._tails = Tails({name: f.stat().st_size for name, f in self._written()})
                self._address = call.address
            elif isinstance(call, Stop):
                self._is_stopped = True
                self._lease.unlink(missing_ok=True)
            self._changed.notify_all()
            return News(), {}

    def _settle(self, stack: ExitStack) -> list[AgentTask]:
        """The tasks with this machine's paths, in a scenario that links to each placed folder."""
        orders, scratch, tasks = self._orders, self._scratch, []
        folders = {n: own_folder(n, given, orders.system) for n, given in orders.folders.items()}
        for (name, own), (other, theirs) in permutations(folders.items(), 2):
            if theirs.is_relative_to(own):
                raise InputError(f"{name} could read the folder of {other} in {own}; part them")
        (case := scratch / CASE).mkdir()
        hidden = {str(scratch.parent), *map(str, folders.values())}
        for task in orders.tasks:
            if own := folders.get(task.name):
                (case / task.name).symlink_to(own, target_is_directory=True)
                stack.callback(tidy_out, out := new_out(task.name, own, orders.label))
                task = replace(task, grants=tuple(dict.fromkeys(map(parse_grant, task.grants))))
            else:
                (out := scratch / OUT / task.name).mkdir(mode=0o700, parents=True)
            stack.callback(shutil.rmtree, out / TEMPORARY, ignore_errors=True)
            plugins = (str(scratch / p) if p.endswith(".py") else p for p in task.plugins)
            others = tuple((hidden | set(task.hidden)) - {str(own)})
            paths = {"scenario": str(case), "out": str(out), "hidden": others}
            tasks.append(replace(task, plugins=tuple(plugins), **paths))
        grants = {task.name: task.grants for task in tasks if task.grants}
        check_grants(grants, orders.system.agents, case, [str(scratch.parent)])
        for name, size in orders.sizes.items():
            # An agent only adds to a table and reports its size, so it needs none of the rows.
            with (scratch / name).open("wb") as table:
                table.truncate(size)
        return tasks

    def _live(self, stack: ExitStack) -> None:
        with stack:
            try:
                if self._wait_for(lambda: bool(self._address)) and not self._is_stopped:
                    self._play()
            except Exception as error:
                self._server.close()
                self._failure = str(error)
            with self._changed:
                self._is_over = True
                self._changed.notify_all()
            self._wait_for(lambda: self._is_told, even_if_stopped=True)

    def _wait_for(self, condition: Callable[[], bool], even_if_stopped: bool = False) -> bool:
        """Gives up when home falls silent."""
        with self._changed:
            while not condition():
                left_s = self._heard_at + self._orders.patience_s - time.monotonic()
                if left_s <= 0 or (self._is_stopped and not even_if_stopped):
                    return False
                self._changed.wait(left_s)
            return True

    def _play(self) -> None:
        orders, left = self._orders, {task.name for task in self._tasks}
        children = tuple(
            agent_child(replace(task, address=self._address), key, self._scratch)
            for task, key in zip(self._tasks, self._keys, strict=True)
        )

        def note(exit_: Exit) -> None:
            left.discard(exit_.name)
            with self._changed:
                self._exits.append(exit_)
                if exit_.status:
                    self._changed.notify_all()

        lease = Lease(str(self._lease), orders.patience_s)
        job = Job(children, orders.timeout_s, orders.system, is_part=True, lease=lease)
        for name, death in self._server.execute(job, lambda: None, note).deaths.items():
            if name in left:
                note(Exit(name, 1, death))
        if left and not self._is_stopped:
            self._failure = _SILENCE
        for out in self.opened.outs.values():
            shutil.rmtree(Path(out, TEMPORARY), ignore_errors=True)
            tidy_out(Path(out))

    def _news(self) -> tuple[News, Files]:
        if not self._is_behind:
            self._changed.wait_for(
                lambda: self._is_over or any(each.status for each in self._exits), NEWS_S
            )
        part = self._tails.take(dict(self._written()), growing=not self._is_over)
        self._is_behind = sum(map(len, part.values())) >= PART_BYTES // 2
        exits, self._exits = tuple(self._exits), []
        if self._is_over and not self._is_behind:
            self._is_told = True
            self._changed.notify_all()
            return News(exits, is_last=True, failure=self._failure), part
        return News(exits, search_news(self._scratch / OUT / self._orders.system.tso)), part

    def _written(self) -> Iterator[tuple[str, Path]]:
        """By their names in a run's folder. While agents live, only those that never shrink."""
        for name in self._unplaced:
            for folder, folders, files in os.walk(out := self._scratch / OUT / name):
                folders[:] = [each for each in folders if self._is_over and each != TEMPORARY]
                for file in files:
                    grows = file.endswith(".csv") or file in (CARRIED_FILE, AGENT_LOG)
                    path = Path(folder, file)
                    # A link could lead to what its confined maker may not read.
                    if (grows or (self._is_over and file != SEARCH_FILE)) and _is_plain(path):
                        yield path.relative_to(out.parent).as_posix(), path


def _is_plain(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()
