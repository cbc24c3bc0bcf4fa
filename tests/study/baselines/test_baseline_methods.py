"""Comparable-day, regression, control-group and self-reported baselines, alone and side by side."""

import json
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from commands import edit, flexrelay

from flexrelay.study import InputError, baseline

# MW from 15:00, 16:00, 17:00, 18:00 and 19:00 in March 2030. The 16th is a Saturday.
OWN = {
    12: (9, 9, 20, 22, 9),
    13: (4, 5, 10, 12, 30),
    14: (6, 6, 14, 16, 8),
    15: (1, 2, 4, 6, 1),
    16: (4, 6, 30, 30, 8),
    18: (4, 6, 5, 6, 8),
}
# Two control meters read 1 MW more and 1 MW less than this.
CONTROL = {14: (2, 2, 6, 8, 2), 15: (2, 2, 2, 4, 2), 18: (2, 2, 7, 9, 2)}
EVENT = "2030-03-18 17:00", "2030-03-18 19:00"
DECLARED = [("2030-03-18 17:00", 9), ("2030-03-18 18:00", 11)]
GROUP = {"control": "c*", "x": 2}
ADDED = {"adjust": "additive", "window": 60}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def hours(days, meter, more=0):
    return [
        (datetime(2030, 3, day, 15 + hour), mw + more, meter)
        for day, load in days.items()
        for hour, mw in enumerate(load)
    ]


@pytest.fixture
def write(tmp_path):
    def table(name, header, rows):
        path = tmp_path / f"{name}.csv"
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
        return path

    return table


@pytest.fixture
def readings(write):
    rows = hours(OWN, "a") + hours(OWN, "b") + hours(CONTROL, "c1", 1) + hours(CONTROL, "c2", -1)
    return write("readings", "time,load_mw,meter", rows)


@pytest.fixture
def estimate(readings):
    def call(method, **options):
        return list(baseline(readings, method, *EVENT, **{"meter": "a"} | options).baseline_mw)

    return call


@pytest.mark.parametrize(
    ("method", "options", "expected"),
    [
        ("comparable-day", {"day": "2030-03-12"}, [20, 22]),
        ("comparable-day", {"day": date(2030, 3, 13), "y": 3, **ADDED}, [11, 13]),
        ("comparable-day", {"day": "2030-03-16", "days": "all"}, [30, 30]),
        # Before the event the squared differences add up to 34, 1, 4 and 25 on the weekdays.
        ("comparable-day", {"y": 4}, [10, 12]),
        ("comparable-day", {"y": 2}, [14, 16]),
        ("comparable-day", {"y": 3, "exclude": "2030-03-13"}, [14, 16]),
        ("comparable-day", {"y": 3, "exclude": "2030-03-18"}, [10, 12]),
        ("comparable-day", {"y": 4, "after": True}, [14, 16]),
        ("comparable-day", {"y": 4, "match": 60}, [14, 16]),
        ("comparable-day", {"y": 4, "match": 60, "gap": 60}, [10, 12]),
        ("comparable-day", {"y": 4, "days": "all"}, [30, 30]),
        ("comparable-day", {"y": 4, **ADDED, "cap": 0.1}, [10.5, 12.5]),
        # With no regressor, the mean of the like days among the 14th to 16th.
        ("regression", {"y": 3}, [9, 11]),
        ("regression", {"y": 3, "days": "all"}, [16, 52 / 3]),
        ("regression", {"y": 3, "exclude": "2030-03-14"}, [7, 9]),
        ("regression", {"y": 3, "adjust": "multiplicative", "window": 60}, [13.5, 16.5]),
        # In the event's hours on the 14th and 15th, the participant averages 10 and the group 5.
        ("control-group", GROUP, [14, 18]),
        ("control-group", {**GROUP, "scale": "shift"}, [12, 14]),
        ("control-group", {**GROUP, "meter": ["a", "b"]}, [28, 36]),
        ("control-group", {**GROUP, **ADDED}, [16, 20]),
        ("control-group", {**GROUP, "x": 1, "exclude": "2030-03-15"}, [15, 135 / 7]),
        ("control-group", {"control": "C1", "x": 2}, [80 / 6, 100 / 6]),
        ("control-group", {"control": "*", "scale": "count", "meter": ["a", "b"]}, [14, 18]),
        ("self-reported", {"fallback": "rolling", "x": 2, **ADDED}, [11, 13]),
    ],
)
def test_on_paper(estimate, method, options, expected):
    assert estimate(method, **options) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("comparable-day", {}, "needs --y.* or the --day"),
        ("comparable-day", {"day": "2030-03-18"}, "not before the event's day"),
        ("comparable-day", {"day": "2030-03-16"}, "it is a Saturday"),
        ("comparable-day", {"day": "2030-03-14", "exclude": "2030-03-14"}, "under --exclude"),
        ("comparable-day", {"day": "2030-03-13", "y": 2}, "back only to 2030-03-14"),
        ("comparable-day", {"day": "2030-03-11"}, "needs a reading from 2030-03-11 17:00"),
        ("comparable-day", {"day": "2030-03-14", "after": True}, "--day names it"),
        ("comparable-day", {"day": "2030-03-14", "gap": 60}, "only with --adjust"),
        ("comparable-day", {"y": 2, "gap": 120}, "no reading beside the event"),
        ("comparable-day", {"y": 2, "match": 90}, "--match cuts through"),
        ("regression", {"y": 1}, "none of the last --y 1 days is like a Monday"),
        ("regression", {"y": 3, "decay": 0.5}, "all with the same weight"),
        ("regression", {"y": 3, "regressors": pd.DataFrame()}, "takes the path"),
        ("control-group", {"x": 2}, "needs --control"),
        ("control-group", {"control": "c1"}, "needs --x"),
        ("control-group", {"control": "A", "x": 2}, "takes part in the event"),
        ("control-group", {"control": ["c1", "d*"], "x": 2}, 'unknown --control "d'),
        ("control-group", {**GROUP, "scale": "count"}, "reads no earlier day"),
        ("self-reported", {}, "needs a --schedule, or a --fallback"),
        ("self-reported", {"schedule": "s.csv", **ADDED}, "as declared"),
        ("self-reported", {"schedule": "s.csv", "fallback": "high"}, "high needs --x"),
        ("self-reported", {"schedule": "typo.csv", "fallback": "mbma"}, "no such file"),
        ("self-reported", {"fallback": "self-reported"}, "unknown --fallback"),
        ("high", {"x": 1, "y": 2, "control": "c1"}, "--control does not apply"),
        (["mbma", "rolling"], {"x": 2, "y": 3}, "--y does not apply to rolling"),
        (["mbma", "rolling"], {"x": 9}, "rolling: .*needs 9 eligible days"),
        (["mbma", "MBMA"], {}, "given twice"),
    ],
)
def test_refusals(estimate, method, options, message):
    with pytest.raises(InputError, match=message):
        estimate(method, **options)


def test_a_control_meter_with_a_gap_is_left_out(readings, estimate):
    edit(readings, "03-18 17:00:00,6,c2", "03-18 17:00:00,,c2")
    with pytest.warns(UserWarning, match="left out of the control group.*: c2"):
        assert estimate("control-group", **GROUP) == pytest.approx([80 / 6, 100 / 6])
    with pytest.raises(InputError, match="no --control meter has every reading"):
        estimate("control-group", control="c2", x=2)


def test_no_ratio_where_load_and_generation_cancel(readings, estimate):
    edit(readings, "03-14 17:00:00,7,c1", "03-14 17:00:00,-16,c1")
    with pytest.raises(InputError, match="use --scale shift"):
        estimate("control-group", control="c1", x=2)


@pytest.mark.parametrize(
    ("header", "rows", "options", "expected"),
    [
        ("time,load_mw", DECLARED, {}, [9, 11]),
        (
            "time,load_mw",
            [("2030-03-01 09:00", 1), ("2030-03-02 09:00", 1), *DECLARED],
            {},
            [9, 11],
        ),
        ("time,load_mw", DECLARED, {"meter": ["a", "b"]}, [9, 11]),
        ("time,load_mw,meter", [(*r, m) for r in DECLARED for m in "abz"], {}, [9, 11]),
        (
            "time,load_mw,meter",
            [(*row, meter) for row in DECLARED for meter in "abz"],
            {"meter": ["a", "b"]},
            [18, 22],
        ),
        (
            "date,time,load_kwh",
            [("18.03.2030", f"{17 + i // 2}:{i % 2 * 3}0", 1000 * i) for i in range(4)],
            {},
            [1, 5],
        ),
        (
            "time,load_mw",
            [("2030-03-18 16:00Z", 9), ("2030-03-18 17:00Z", 11)],
            {"timezone": "Europe/Madrid"},
            [9, 11],
        ),
    ],
)
def test_schedules(write, estimate, header, rows, options, expected):
    assert estimate("self-reported", schedule=write("s", header, rows), **options) == expected


def test_an_hourly_schedule_for_quarter_hours_stamped_at_their_end(write):
    metered = write("m", "time,load_kw", [("2030-03-18 18:00", 1), ("2030-03-18 18:15", 1)])
    event = "2030-03-18 17:45", "2030-03-18 18:15"
    declared = write("s", "time,load_mwh", [("2030-03-18 18:00", 9), ("2030-03-18 19:00", 11)])
    with pytest.warns(UserWarning, match="60-minute values are held over"):
        table = baseline(metered, "self-reported", *event, schedule=declared, stamped_at_end=True)
    assert list(table.baseline_mw) == [9, 11]


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("time,load_mw", []),
        ("time,load_mw", DECLARED[:1]),
        ("time,load_mw", [DECLARED[0], ("2030-03-18 18:00", "")]),
        ("time,load_mw", [("2030-03-17 18:00", 1), ("2030-03-18 17:00", 1)]),
        ("time,load_mw", [*DECLARED, ("2030-03-18 17:30", 1)]),
        ("time,load_mw,meter", [(*row, "b") for row in DECLARED]),
    ],
)
def test_a_schedule_that_lacks_some_of_the_event(write, readings, header, rows):
    call, options = (readings, "self-reported", *EVENT), {"schedule": write("s", header, rows)}
    with pytest.raises(InputError, match=r"s\.csv: no load is declared for 2030-03-18 1.*fallback"):
        baseline(*call, meter="a", **options)
    with pytest.warns(UserWarning, match="falls back on mbma"):
        table = baseline(*call, meter="a", fallback="mbma", **options)
    assert (list(table.baseline_mw), table.attrs["fallback"]) == ([6, 6], "mbma")


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("time,load_mwh", DECLARED[:1], "row 2: .*how long this energy lasts"),
        ("time,load_mw", [*DECLARED, DECLARED[0]], "row 4: row 2 has the same time"),
        ("time,load_mw", [("2030-03-18 17:00Z", 1)], "row 2: .*--timezone"),
        ("time,load_mw", [("2030-03-18 17:10", 1)], "row 2: this time cuts through"),
        ("time,load_mw", [("2030-03-18 17:00", "much")], "row 2: load_mw"),
    ],
)
def test_a_faulty_schedule_never_falls_back(write, estimate, header, rows, message):
    with pytest.raises(InputError, match=rf"s\.csv {message}"):
        estimate("self-reported", schedule=write("s", header, rows), fallback="mbma")


def test_the_readings_are_no_schedule(readings, estimate):
    with pytest.raises(InputError, match="holds the readings"):
        estimate("self-reported", schedule=readings)


def weather(header, value):
    days = [(t, *value(t)) for t, *_ in hours(OWN, "a")]
    return "weather", header, days


def test_a_slope_on_paper(write, readings):
    # The 14th is 2 degrees colder than the 15th, and reads 36 MW more over five hours.
    cold = write(*weather("time,degrees", lambda t: [{14: 0, 15: 2, 18: 3}.get(t.day, 9)]))
    options = {"meter": "a", "y": 2, "exclude": "2030-03-16", "regressors": cold}
    with pytest.warns(UserWarning, match='takes "degrees" to 3, beyond the 0 to 2'):
        table = baseline(readings, "regression", *EVENT, **options)
    assert table.attrs["fit"]["slopes"] == pytest.approx({"degrees": -3.6})
    assert list(table.baseline_mw) == pytest.approx([9 - 7.2, 11 - 7.2])


@pytest.mark.parametrize(
    ("header", "value", "message"),
    [
        ("time", lambda t: [], "no row has a regressor"),
        ("time,sun", lambda t: [0], '"sun" follows from the time'),
        ("time,sun", lambda t: [t.hour / 10], '"sun" follows from the time'),
        ("time,c,f", lambda t: [t.day, t.day * 1.8 + 32], '"f" follows .* columns before it'),
        ("time,Load (MW)", lambda t: [t.day], "belongs to meter readings"),
        ("time,sun", lambda t: ["" if t.day == 13 else 1], "row 7: sun is empty"),
    ],
)
def test_faulty_regressors(write, estimate, header, value, message):
    with pytest.raises(InputError, match=rf"weather\.csv.*{message}"):
        estimate("regression", y=5, regressors=write(*weather(header, value)))


def test_regressors_must_cover_the_event(write, estimate):
    name, header, rows = weather("time,sun", lambda t: [t.day])
    with pytest.raises(InputError, match="needs a row for 2030-03-18 18:00"):
        estimate("regression", y=5, regressors=write(name, header, rows[:-2]))


@pytest.fixture
def autumn(tmp_path):
    """Half-hours on Madrid's clock, which goes back on the 27th, and hourly weather in UTC."""
    random = np.random.default_rng(1)
    utc = pd.date_range("2030-10-10", "2030-11-04", freq="h", tz="UTC", name="time")
    outside = pd.DataFrame(random.normal(10, 4, (len(utc), 2)), utc, ["degrees", "wind"])
    outside.to_csv(tmp_path / "weather.csv")
    table = outside.resample("30min").ffill().tz_convert("Europe/Madrid").tz_localize(None)
    table["load_mw"] = table @ [-0.3, 0.1] + table.index.hour + random.normal(9, 1, len(table))
    table["other"] = random.normal(9, 1, len(table))
    return table


def save(table, path):
    meters = table.rename(columns={"load_mw": "own"})[["own", "other"]]
    meters.melt(var_name="meter", value_name="load_mw", ignore_index=False).to_csv(path)
    return path


@pytest.mark.parametrize("days", ["same-type", "same-weekday", "all"])
def test_regression_against_scikit_learn(autumn, tmp_path, days):
    from sklearn.linear_model import LinearRegression
    from threadpoolctl import threadpool_limits

    # From Friday into Saturday.
    start, end = "2030-11-01 23:00", "2030-11-02 01:00"
    options = {"y": 15, "days": days, "exclude": "2030-10-21", "timezone": "Europe/Madrid"}
    options |= {"meter": "own", "regressors": tmp_path / "weather.csv"}
    found = baseline(save(autumn, tmp_path / "m.csv"), "regression", start, end, **options)

    table = autumn[~autumn.index.duplicated(keep=False)]
    times = table.index
    kind = {"same-type": times.weekday > 4, "same-weekday": times.weekday, "all": times.year}[days]
    slots = pd.get_dummies([f"{k} {t:%H%M}" for k, t in zip(kind, times, strict=True)])
    design = np.column_stack([table[["degrees", "wind"]], slots])
    fitted = (times >= "2030-10-16") & (times < "2030-11-01") & (times.day != 21)
    # On a busy machine the threads of so small a fit spend seconds waiting for each other.
    with threadpool_limits(1):
        model = LinearRegression(fit_intercept=False).fit(design[fitted], table.load_mw[fitted])
    expected = model.predict(design[(times >= start) & (times < end)])
    errors = model.predict(design[fitted]) - table.load_mw[fitted]
    assert list(found.baseline_mw) == pytest.approx(expected, abs=1e-9)
    assert list(found.attrs["fit"]["slopes"].values()) == pytest.approx(model.coef_[:2])
    assert found.attrs["fit"]["rmse_mw"] == pytest.approx(errors.std(ddof=0))


@pytest.mark.parametrize(("start", "length"), [("10-27 17:00", 2), ("10-30 20:00", 24)])
def test_no_reading_of_the_event_shapes_its_baseline(autumn, tmp_path, start, length):
    start = datetime.fromisoformat(f"2030-{start}")
    end = start + timedelta(hours=length)
    methods = ["comparable-day", "regression", "control-group"]
    options = {"x": 3, "y": 4, "days": "all", "after": True, "control": "other", **ADDED}
    options |= {"meter": "own", "timezone": "Europe/Madrid", "regressors": tmp_path / "weather.csv"}
    plain = baseline(save(autumn, tmp_path / "m.csv"), methods, start, end, **options)
    autumn.loc[(autumn.index >= start) & (autumn.index < end), "load_mw"] -= 100
    cut = baseline(save(autumn, tmp_path / "m.csv"), methods, start, end, **options)
    assert list(cut.baseline_mw) == list(plain.baseline_mw)
    assert cut.attrs == plain.attrs


def test_a_day_is_not_compared_by_readings_of_the_event(autumn, tmp_path):
    # Yesterday's counterpart of the hours after a night's event is the event itself.
    event = "2030-10-30 23:00", "2030-10-31 01:00"
    options = {"meter": "own", "timezone": "Europe/Madrid", "y": 1, "after": True}
    table = baseline(save(autumn, tmp_path / "m.csv"), "comparable-day", *event, **options)
    assert table.attrs["used_days"] == [date(2030, 10, 28)]


def test_side_by_side(write, readings, tmp_path):
    methods = ["high", "mbma", "comparable-day", "regression", "control-group", "self-reported"]
    words = ["baseline", readings, "--start", EVENT[0], "--end", EVENT[1], "--meter", "a"]
    words += ["--x", 2, "--y", 3, "--control", "c*", "--fallback", "mbma"]
    words += ["--schedule", write("s", "time,load_mw", DECLARED)]
    words += ["--method", ",".join(methods)]
    shown = " ".join(flexrelay(*words).out.split())
    assert "control-group 16.000 5.500 21.000" in shown
    assert "control-group took --x, --control" in shown
    assert "the mean of c1, c2, times 2" in shown
    document = json.loads(flexrelay(*words, "--json", "--out", tmp_path / "out").out)
    delivered = {each["method"]: each["delivered_mwh"] for each in document["methods"]}
    assert delivered == pytest.approx(dict(zip(methods, [15, 1, 11, 9, 21, 9], strict=True)))
    table = pd.read_csv(tmp_path / "out/baseline.csv")
    assert table.groupby("method").delivered_mwh.sum().to_dict() == pytest.approx(delivered)


def test_of_a_repeated_method_the_last_counts_and_a_note_says_so(readings):
    words = ["baseline", readings, "--start", EVENT[0], "--end", EVENT[1], "--meter", "a"]
    ran = flexrelay(*words, "--method", "high", "--method", "mbma", "--json")
    document = json.loads(ran.out)
    assert (document["method"], document["delivered_mwh"]) == ("mbma", pytest.approx(1))
    assert "for all, write high,mbma" in ran.err
