"""Days and months, against pandas' calendar."""

import pandas as pd
import pytest

from flexrelay.study.results.calendar import Calendar
from flexrelay.study.results.summary import PeriodResult


@pytest.mark.parametrize(
    ("count", "minutes", "year"),
    [(8760, 60, 2023), (8784, 60, 2024), (20_000, 10, 2023), (900, 77, 2023)],
)
def test_a_period_counts_where_it_begins(count, minutes, year):
    calendar = Calendar([PeriodResult(i + 1, None, minutes / 60, "safe", i) for i in range(count)])
    costs = pd.Series(range(count), pd.date_range(str(year), periods=count, freq=f"{minutes}min"))
    assert [day.cost for day in calendar.days] == list(costs.resample("D").sum())
    months = [(f"{start:%b}", cost) for start, cost in costs.resample("MS").sum().items()]
    assert [(month.name, month.cost) for month in calendar.months] == months


def test_a_second_year_has_months_of_its_own():
    calendar = Calendar([PeriodResult(i + 1, None, 24, "safe", 1) for i in range(400)])
    last = [(month.name, month.cost) for month in calendar.months[-3:]]
    assert last == [("Dec", 31), ("Jan of year 2", 31), ("Feb of year 2", 4)]


@pytest.mark.parametrize(
    ("names", "weight_h", "months"),
    [
        (["2016-12-31", "2017-01-01", "2016-12-01"], 24, ["2016-12", "2017-01"]),
        (["2016-01-15", "2016-07-15"], 24 * 183, []),
        (["2016-01-15", "summer"], 24, []),
        (["20160115"], 24, []),
    ],
)
def test_only_plain_dates_have_months(names, weight_h, months):
    periods = [PeriodResult(i, name, weight_h, "safe", 0) for i, name in enumerate(names, 1)]
    assert [month.name for month in Calendar(periods).months] == months
