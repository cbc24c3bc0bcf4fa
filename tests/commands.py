"""The `flexrelay` command, as a process or within the test's own."""

import contextlib
import io
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from unittest import mock

from flexrelay.study.cli.main import main

FLEXRELAY = [sys.executable, "-P", "-m", "flexrelay"]


@dataclass
class Finished:
    status: int
    out: str
    err: str


def start(*arguments, **keywords):
    command = [*FLEXRELAY, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **keywords
    )


def heed_ctrl_c():
    """For `preexec_fn`: a shell's background job ignores SIGINT, and its children would too."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def finish(process, timeout=120):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert "Traceback" not in err
    return Finished(process.returncode, out, err)


def flexrelay(*arguments, launcher=None):
    """Calls the command's entry point. With a `launcher`, its runs skip the imports."""
    out, err, status = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO(), 0
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch("sys.argv", ["flexrelay", *map(str, arguments)]))
        stack.enter_context(mock.patch("flexrelay.study.cli.terminal.console._width", 80))
        if launcher:
            shared = contextlib.nullcontext(launcher)
            stack.enter_context(
                mock.patch("flexrelay.study.launch.launcher.Launcher", lambda: shared)
            )
        stack.enter_context(contextlib.redirect_stdout(out))
        stack.enter_context(contextlib.redirect_stderr(err))
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    out.seek(0)
    return Finished(status, out.read(), err.getvalue())


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition did not come to hold"
        time.sleep(0.01)
