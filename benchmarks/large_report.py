"""The report of a day of 2,000 buses, which aims at 10 MB and at opening within 3 s."""

import statistics
import sys
import time
from pathlib import Path

from measuring import FLEXRELAY, HERE, timed, versus

sys.path.append(str(HERE.parent / "tests"))

_PAINTED = "() => new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def large_report(_: str, work: Path) -> None:
    from browsers import chromium
    from large_map import noisy_day

    path = noisy_day(work) / "report.html"
    print(f"the report took {timed(*FLEXRELAY, 'report', path.parent)[0]:.1f} s to write")
    versus("its size against the aim", path.stat().st_size / 1e6, 10, "MB")
    opening_s, step_s = [], []
    with chromium() as browser:
        for _repeat in range(5):
            page = browser.new_page()
            started = time.perf_counter()
            page.goto(path.as_uri())
            page.wait_for_selector(".map.drawn").scroll_into_view_if_needed()
            page.evaluate(_PAINTED)
            opening_s.append(time.perf_counter() - started)
            started = time.perf_counter()
            page.get_by_label("Period", exact=True).fill("0")
            page.evaluate(_PAINTED)
            step_s.append(time.perf_counter() - started)
            page.close()
    versus("opening it until the map is drawn, against the aim", statistics.median(opening_s), 3)
    print(f"a step of the slider takes {statistics.median(step_s):.2f} s")
