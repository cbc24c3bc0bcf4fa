"""`flexrelay cases` and `flexrelay schemes`."""

import inspect

from ...agents.plugins import SCHEMES
from ...protocols.options import flag
from ...scenarios.format.locate import BUNDLED, bundled_cases
from ...scenarios.format.public import read_system
from .flags import Json
from .terminal import print_json, print_table, say


def cases(json: Json = False) -> None:
    """List the bundled cases."""
    listed = [
        {
            "name": name,
            "dsos": len(system.named("dso")),
            "fsps": len(system.named("fsp")),
            "description": system.description,
            "folder": str(folder),
        }
        for name, folder in bundled_cases().items()
        for system in [read_system(folder)]
    ]
    if json:
        print_json(listed)
        return
    keys = ("name", "description", "dsos", "fsps")
    rows = ([str(case[key]) for key in keys] for case in listed)
    print_table(("case", "description", "DSOs", "FSPs"), rows, words=2)
    say(f"\nTheir folders are in {BUNDLED}")


def schemes(json: Json = False) -> None:
    """List the coordination schemes and the options that each takes."""
    listed = [
        {
            "name": name,
            "summary": (inspect.getdoc(scheme) or "").partition("\n")[0],
            "source": scheme.source,
            "options": [flag(option) for option in scheme.accepts],
        }
        for name in (*SCHEMES.built_in(), *SCHEMES.installed())
        for scheme in [SCHEMES.resolve(name)[0]]
    ]
    if json:
        print_json(listed)
        return
    rows = (
        (f"{s['name']}\n", f"{s['summary']}\n{' '.join(s['options'])}".strip() + "\n", s["source"])
        for s in listed
    )
    print_table(("scheme", "what happens, and its options", "source"), rows, words=3)
