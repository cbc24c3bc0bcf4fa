"""Writing a run's folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...broker.journal import JOURNAL_FILE
from ...broker.outcome import Outcome
from ...market.errors import InputError, RunError, WriteError
from ...scenarios.tables.writing import write_file, write_table
from ..files.folders import claim, give_back
from ..files.json_files import write_stored
from ..plans.plan import Plan
from .result import ACTIVATIONS_FILE, FAILURE_FILE, RESULT_FILE, Result
from .verdict import summarise

_ACTIVATIONS = (
    *("period", "bid", "fsp", "operator", "layer", "direction"),
    *("mw", "price", "buyer", "product", "weight_h"),
)


@contextmanager
def recording(folder: Path) -> Iterator[None]:
    """Claim a run's folder. Bad input leaves it empty again, and a failure leaves its cause."""
    claim(folder, JOURNAL_FILE)
    try:
        yield
    except InputError:
        give_back(folder)
        raise
    except RunError as error:
        with suppress(WriteError):
            write_file(folder / FAILURE_FILE, f"{error}\n")
        raise


def write_result(folder: Path, plan: Plan, outcome: Outcome, launched_at: float) -> Result:
    """`result.json` comes last, so a folder that has it is complete."""
    summary, ledger = summarise(plan, outcome, launched_at)
    system = plan.system
    rows = []
    for period, fsp, operator, award in ledger.awards() if ledger else ():
        buyer = system.tso if award.layer == 2 else operator
        cleared = (award.layer, award.direction, award.mw, award.price, buyer, award.product)
        rows.append((period, award.bid, fsp, operator, *cleared, system.periods.weight_h(period)))
    rows.sort(key=lambda row: (row[0], row[4]))
    write_table(folder / ACTIVATIONS_FILE, _ACTIVATIONS, rows)
    write_stored(folder / RESULT_FILE, summary)
    return Result(folder)
