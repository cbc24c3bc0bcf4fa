"""The docs' examples, as files to write and commands to run."""

import re
import shlex
from pathlib import Path

from commands import flexrelay

ROOT = Path(__file__).parent.parent


def blocks(page):
    """(language, file name or '', text) for each fenced block."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w*)(?: file=(\S+))?\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def follow(page, launcher):
    """Do in the current folder what a page says, and return what each command printed."""
    printed = []
    for language, file, text in blocks(page):
        if file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            Path(file).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page, "exec"), {})
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                words = shlex.split(line, comments=True)
                if words[:1] == ["flexrelay"]:
                    done = flexrelay(*words[1:], launcher=launcher)
                    assert done.status == 0, f"{line}\n{done.err}"
                    printed.append(done.out)
    return printed
