"""An import keeps its source's clock."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from flexrelay.scenarios.format.grids import read_grid_series
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import InputError, import_scenario, run

pytestmark = pytest.mark.filterwarnings("ignore")
BERLIN = "Europe/Berlin"


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network()
    start, end = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, start)
    pp.create_line(net, start, end, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, end, 1, 0.1)
    return net


def ramp(start, count, freq="h", tz=None):
    """Row i has (i + 1) / 100 MW."""
    times = pd.date_range(start, periods=count, freq=freq, tz=tz)
    return pd.DataFrame({0: np.arange(1, count + 1) / 100}, times)


def imported(net, folder, series, **options):
    """Its periods, and their loads in units of 0.01 MW."""
    series = {"load.p_mw": series} if isinstance(series, pd.DataFrame) else series
    system = read_system(
        case := import_scenario(net, series=series, out=folder / "case", **options)
    )
    grids = read_grid_series(case, system, "dso").actual
    return system.periods, [round(100 * grids.at(p).net_load_mw, 6) for p in system.periods.all]


def lengths(periods):
    return {day.name: len(periods.of_block(i)) for i, day in enumerate(periods.days)}


@pytest.mark.parametrize(
    ("start", "days"),
    [
        ("2030-03-30", {"2030-03-30": 24, "2030-03-31": 23, "2030-04-01": 24}),
        ("2030-10-27", {"2030-10-27": 25, "2030-10-28": 24}),
        ("2030-10-26 12:00", {"2030-10-26": 25, "2030-10-27": 24}),
    ],
)
def test_the_clocks_change(start, days, net, tmp_path):
    frame = ramp(start, sum(days.values()), tz=BERLIN)
    periods, loads = imported(net, tmp_path, frame)
    assert lengths(periods) == days and loads == list(range(1, len(frame) + 1))
    assert [periods.stamp(period) for period in periods.all] == list(map(str, frame.index))


def test_a_long_day_clears_and_is_written_back_by_its_time(net, tmp_path, launcher):
    frame = ramp("2030-10-26", 73, tz=BERLIN)
    periods, loads = imported(net, tmp_path, frame, days=frame.index[30].date())
    assert (periods.start, loads) == ("2030-10-27 00:00:00+02:00", list(range(25, 50)))
    result, own = run(tmp_path / "case", "common", launcher=launcher), pp.pandapowerNet(net)
    own.load = net.load.copy()
    for time in frame.index[26:28]:
        result.write_to(own, time)
        assert own.load.p_mw[0] == pytest.approx(frame[0][time])
    with pytest.raises(InputError, match="comes twice"):
        result.write_to(own, "2030-10-27 02:00")


@pytest.mark.parametrize(
    ("days", "expected", "first"),
    [
        ("2030-03-31..2030-04-01", {"2030-03-31": 23, "2030-04-01": 24}, 24),
        (["02.04.2030", "2030-03-31"], {"2030-03-31": 23, "2030-04-02": 24}, 24),
        ("1,3", {"2030-03-30": 24, "2030-04-01": 24}, 1),
    ],
)
def test_dates_start_at_midnight_and_numbers_with_the_series(days, expected, first, net, tmp_path):
    frame = ramp("2030-03-30", 96, tz="UTC")
    periods, loads = imported(net, tmp_path, frame, days=days, timezone=BERLIN)
    assert (lengths(periods), loads[0]) == (expected, first)


@pytest.mark.parametrize("kind", ["csv", "local", "xlsx", "parquet"])
def test_files_have_time_stamps_too(kind, net, tmp_path):
    frame, folder = ramp("2030-10-26", 49, tz=BERLIN), tmp_path / "series"
    folder.mkdir()
    if kind == "parquet":
        frame.set_axis(["0"], axis=1).to_parquet(folder / "load.p_mw.parquet")
    elif kind == "xlsx":
        frame.tz_localize(None).to_excel(folder / "load.p_mw.xlsx")
    else:
        local = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
        frame.to_csv(folder / "load.p_mw.csv", **(local if kind == "local" else {}))
    if kind != "parquet":
        with pytest.raises(InputError, match="give --timezone"):
            imported(net, tmp_path, folder)
    periods, loads = imported(net, tmp_path, folder, timezone=None if kind == "parquet" else BERLIN)
    assert (list(lengths(periods).values()), loads) == ([24, 25], list(range(1, 50)))


@pytest.mark.parametrize(
    ("freq", "minutes", "warning", "loads"),
    [("30min", 60, "averaged", [1.5, 3.5]), ("h", 30, "held", [1, 1, 2, 2, 3, 3, 4, 4])],
)
def test_other_steps_are_resampled(freq, minutes, warning, loads, net, tmp_path):
    with pytest.warns(UserWarning, match=f"in series/load.p_mw.csv, its rows .* {warning}"):
        assert imported(net, tmp_path, ramp("2030-01-01", 4, freq), minutes=minutes)[1] == loads


def test_what_happened_is_matched_by_time(net, tmp_path):
    actual = {"load.p_mw": ramp("2029-12-31 22:00", 8, "30min", "UTC")}
    forecast = ramp("2030-01-01", 2, tz=BERLIN)
    assert imported(net, tmp_path, forecast, actual=actual)[1] == [3.5, 5.5]


DAY = ramp("2030-01-01", 24)


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (DAY.drop(DAY.index[5]), {}, "06:00:00 follows 2030-01-01 04:00:00"),
        ({"load.p_mw": DAY, "load.q_mvar": DAY.drop(DAY.index[5])}, {}, "q_mvar.csv row 6: .* gap"),
        ({"load.p_mw": DAY, "load.q_mvar": DAY.shift(freq="D")}, {}, "the series begins at"),
        ({"load.p_mw": DAY, "load.q_mvar": DAY.tz_localize("UTC")}, {}, "give --timezone"),
        (DAY, {"days": "2030-01-02"}, "covers only 2030-01-01 to 2030-01-01"),
        (DAY, {"timezone": "Berlin"}, "--timezone: "),
        (DAY.reset_index(drop=True), {}, "needs the length of its rows"),
        (DAY.reset_index(drop=True), {"minutes": 60, "days": "2030-01-01"}, "need time stamps"),
    ],
)
def test_bad_times_are_refused(series, options, message, net, tmp_path):
    with pytest.raises(InputError, match=message):
        imported(net, tmp_path, series, **options)


@pytest.mark.parametrize(
    ("freq", "weights", "is_kept"),
    [("12h", 12, True), ("h", 5, False), ("12h", [1, 2, 3, 4], True)],
)
def test_pypsas_snapshots_keep_their_times(freq, weights, is_kept, tmp_path):
    network = pytest.importorskip("pypsa").Network()
    network.set_snapshots(times := pd.date_range("2030-01-01", periods=4, freq=freq))
    network.snapshot_weightings["objective"] = weights
    network.add("Bus", "a", v_nom=380)
    network.add("Generator", "coal", bus="a", p_nom=100, marginal_cost=10)
    periods = read_system(import_scenario(network, out=tmp_path)).periods
    assert [periods.stamp(p) for p in periods.all] == [str(time) * is_kept for time in times]
    assert ("times are not kept" in (tmp_path / "README.md").read_text()) != is_kept
    assert len(periods.days) == (0 if weights in (12, 5) else 4)


@pytest.mark.slow
def test_simbenchs_own_stamps_are_the_same_instants(tmp_path):
    import simbench

    net = simbench.get_simbench_net(code := "1-LV-rural1--0-sw")
    stamps = pd.to_datetime(net.profiles["load"].time, dayfirst=True)
    times = pd.DatetimeIndex(stamps).tz_localize(BERLIN, ambiguous="infer")
    case = import_scenario(code, days=["2016-01-05", "2016-07-25"], out=tmp_path)
    grids = read_grid_series(case, system := read_system(case), "dso")
    name = f"{net.load.profile[0]}_pload"
    theirs = net.profiles["load"][name].set_axis(times)
    ours = [theirs[system.periods.time(period)] for period in system.periods.all]
    assert ours == pytest.approx(list(grids.profiles[name]))
