import json
from collections import defaultdict

import pytest
from commands import edit, finish, flexrelay, start

from flexrelay.study.cli.terminal import print_table
from flexrelay.study.cli.trace import _gist


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fits_a_terminal(text):
    lines = [line for line in text.splitlines() if not line.startswith("Their folders")]
    return max(map(len, lines)) <= 80 and "…" not in text


def test_json_prints_result_json_and_nothing_else(tmp_path):
    done = finish(start("run", "pjm5", "--scheme", "exact", "--out", "one", "--json"))
    assert (done.status, done.err) == (0, "")
    assert done.out == (tmp_path / "one" / "result.json").read_text()


def test_an_unsafe_run_finishes_and_names_the_line(launcher):
    done = flexrelay("run", "forwarding-b", "--scheme", "sequential", launcher=launcher)
    assert done.status == 0 and fits_a_terminal(done.out)
    assert "unsafe, total cost 833.04 €" in done.out
    assert "dso69: line 61-62 is 0.125 MW over its limit of 0.428 MW" in done.out


def test_an_infeasible_run_exits_3_with_a_result(launcher):
    options = ("--scheme", "filtering", "--pricing", "no-change", "--json")
    done = flexrelay("run", "bus102", *options, launcher=launcher)
    assert (done.status, json.loads(done.out)["status"]) == (3, "infeasible")
    assert "dso3 cannot clear Layer 1" in done.err and "line 3021-3023" in done.err


def test_bad_input_exits_2_and_leaves_the_folder_free(launcher, pjm5, tmp_path):
    edit(pjm5 / "tso" / "lines.csv", "T1,T2,", "T1,Z,")
    done = flexrelay("run", pjm5, "--scheme", "exact", "--out", "one", launcher=launcher)
    assert done.status == 2
    assert 'tso/lines.csv row 2: to_bus "Z" is not in buses.csv' in done.err
    assert not list((tmp_path / "one").iterdir())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run pjm --scheme exact", 'did you mean "pjm5"'),
        ("run pjm5 --scheme fragmented --pricing fixed --price 20", "DSO=VALUE"),
        ("run pjm5", "--scheme"),
        ("compare pjm5 --step -1", "--step takes"),
        ("trace .", "not a run's folder"),
    ],
)
def test_bad_usage_exits_2(arguments, words):
    done = flexrelay(*arguments.split())
    assert done.status == 2 and words in done.err


def test_fixed_prices_reach_the_dsos(launcher):
    options = ("--pricing", "fixed", "--price", "dso1=-30", "--json")
    done = flexrelay("run", "pjm5", "-s", "fragmented", *options, launcher=launcher)
    assert json.loads(done.out)["interfaces"][0]["price"] == -30


def test_compare_picks_a_telling_set(launcher):
    done = flexrelay("compare", "forwarding-b", launcher=launcher)
    rows = defaultdict(list)
    for name, *cells in map(str.split, filter(str.strip, done.out.splitlines()[4:])):
        rows[name] += cells
    assert done.status == 0 and fits_a_terminal(done.out)
    assert rows["exact"][:5] == ["safe", "626.71", "0.00", "0.00", "2"]
    assert rows["filtering"][:4] == ["safe", "1,342.99", "114.29", "716.28"]
    assert rows["sequential"][0] == "unsafe" and "line 61-62" in done.out


@pytest.mark.slow
def test_several_cases_give_the_layout_of_table_1(launcher):
    done = flexrelay("compare", "forwarding-b", "forwarding-c", launcher=launcher)
    rows = [line.split() for line in done.out.splitlines()]
    assert ["scheme", "forwarding-b", "forwarding-c"] in rows
    assert ["three-layer", "(optimal)", "unsafe", "7.61"] in rows
    assert ["aggregation", "0.18", "to", "8.58", "0.13", "to", "8.58"] in rows


def test_trace_goes_round_by_round_and_filters(launcher):
    flexrelay("run", "bus102", "--scheme", "exact", "--out", "one", launcher=launcher)
    stages = [line for line in flexrelay("trace", "one").out.splitlines() if line[0] != " "]
    assert stages[:4] == ["before round 1", "round 1", "round 2", "after the market"]
    done = flexrelay("trace", "one", "--agent", "dso2", "--type", "SetPoint", "--json")
    assert [json.loads(line)["receiver"] for line in done.out.splitlines()] == ["dso2"]
    assert 'unknown agent "dso9"' in flexrelay("trace", "one", "--agent", "dso9").err


@pytest.mark.parametrize(("command", "name"), [("cases", "forwarding-b"), ("schemes", "exact")])
def test_listings(command, name):
    out = flexrelay(command).out
    assert name in out and fits_a_terminal(out)
    assert name in [item["name"] for item in json.loads(flexrelay(command, "--json").out)]


def test_a_run_out_of_iterations_is_never_shown_as_converged(launcher):
    options = ("bus102", "--scheme", "benders", "--max-iterations", "1")
    assert "NOT CONVERGED" in flexrelay("run", *options, launcher=launcher).out
    assert "not converged" in flexrelay("compare", *options, launcher=launcher).out


def test_a_price_range_takes_negative_numbers(launcher):
    options = ("--pricing", "strategic", "--price-range", "-1000", "0")
    done = flexrelay("run", "pjm5", "--scheme", "fragmented", *options, launcher=launcher)
    assert "14,788.45" in done.out and fits_a_terminal(done.out)


def test_a_table_too_wide_for_the_terminal_cuts_no_figure(capsys):
    figures = [f"{123456789 * i:,.2f}" for i in range(1, 9)]
    print_table(("name", *"abcdefgh"), [("some row", *figures)])
    assert capsys.readouterr().out.splitlines()[2].split()[-8:] == figures


def test_help_shows_no_value_after_a_flag():
    words = " ".join(flexrelay("run", "--help").out.split())
    assert "--json Print JSON" in words


@pytest.mark.parametrize(
    ("command", "hint"),
    [
        ("run pjm5 -s exact -s benders", "`flexrelay compare` takes several"),
        ("compare pjm5 -s exact,benders", "repeat --scheme for each"),
        ("run grid.m -s exact", "grid.m is a grid; `flexrelay import` and then"),
        ("generate --feeder grid.m --out region", "`flexrelay import` makes a folder"),
    ],
)
def test_a_natural_mistake_is_told_the_next_step(command, hint, tmp_path):
    (tmp_path / "grid.m").touch()
    done = flexrelay(*command.split())
    assert done.status == 2 and hint in done.err


def test_a_trace_counts_one_thing_in_the_singular():
    body = {"cases": {"0": {}}, "buses": [1], "bids": [1, 2], "mw": {"a": 1.0}}
    assert _gist("Activations", body) == "1 case, 1 bus, 2 bids, 1 activated"
