"""A user's own scheme or strategy, with no change to the product."""

import textwrap

import pandapower.networks
import pandas as pd
import pytest
from commands import finish, start
from harness import play
from pages import blocks, follow

from flexrelay.scenarios.format.locate import locate
from flexrelay.study import InputError, Result, RunError, run

EXAMPLES = {file: text for _, file, text in blocks("docs/guides/own-scheme.md") if file}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_worked_examples(launcher):
    compared, _, replayed, greedy, judged = follow("docs/guides/own-scheme.md", launcher)
    assert "top-three (midpoint)" in compared
    assert Result("corridors").status == "safe"
    assert replayed.count(": same") == 10
    assert "safe" in greedy and f"{play('forwarding-b', 'envelope').cost:,.2f}" not in greedy
    assert "dso1 was granted read=" in judged
    assert_pandapower_judged(Result("judged"))


def assert_pandapower_judged(result):
    """All forwarded down bids together keep the voltage, and any rejected one on top would not."""
    net, folder = pandapower.networks.case33bw(), locate("bus42")
    buses = pd.read_csv(folder / "dso1" / "buses.csv").set_index("bus")
    at = pd.read_csv(folder / "fsp1" / "bids.csv").set_index("bid").bus
    down = pd.read_csv(result.folder / "dso1" / "forwarding.csv").query("direction == 'down'")
    first = result.activations.query("layer == 1")
    moved = [*zip(first.bid, first.mw * first.direction.map({"up": -1, "down": 1}), strict=True)]
    moved += zip(down.bid, down.forwarded_mw, strict=True)

    def least_voltage(*more):
        load_mw = buses.load_mw - buses.generation_mw
        for bid, mw in (*moved, *more):
            load_mw[at[bid]] += mw
        net.load.p_mw = load_mw[net.load.bus + 1].to_numpy()
        net.load.q_mvar = buses.load_mvar[net.load.bus + 1].to_numpy()
        pandapower.runpp(net, numba=False)
        return net.res_bus.vm_pu.min()

    rejected = down.query("rule == 'pandapower'")
    assert 0 < len(rejected) < len(down) and least_voltage() >= 0.907
    assert all(least_voltage((row.bid, row.left_mw)) < 0.907 for row in rejected.itertuples())


def test_a_strategy_is_seeded_and_stays_with_its_fsp(launcher, tmp_path):
    (tmp_path / "greedy.py").write_text(EXAMPLES["greedy.py"])
    options = {"strategy": {"fsp-dso69": "greedy.py"}, "launcher": launcher}
    first, again, other = (run("forwarding-b", "exact", seed=s, **options) for s in (1, 1, 2))
    assert first.total_cost == again.total_cost != other.total_cost
    plain = run("forwarding-b", "exact", launcher=launcher)

    def bids(result, fsp):
        return result.messages.query("sender == @fsp").body.tolist()

    assert bids(first, "fsp-dso141") == bids(plain, "fsp-dso141")
    assert bids(first, "fsp-dso69") != bids(plain, "fsp-dso69")


def test_entry_points(tmp_path, monkeypatch):
    (package := tmp_path / "site" / "my_package").mkdir(parents=True)
    (package / "__init__.py").write_text("")
    (package / "schemes.py").write_text(EXAMPLES["top_three.py"])
    (package / "bidding.py").write_text(EXAMPLES["greedy.py"])
    (metadata := tmp_path / "site" / "my_package-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: my-package\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(
        "[flexrelay.schemes]\ntop-three = my_package.schemes:TopThree\n"
        "[flexrelay.strategies]\ngreedy = my_package.bidding:Greedy\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    done = finish(start("run", "pjm5", "-s", "top-three", "--strategy", "greedy", "--out", "one"))
    assert done.status == 0, done.err
    assert Result("one").to_dict()["settings"]["strategy"] == {"*": "greedy"}


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("x = 1", "defines no subclass of Scheme"),
        ("1 / 0", "mine.py line 2: ZeroDivisionError"),
        ("def", "SyntaxError"),
        ("class A(Scheme): name = 'a'", "A lacks dso and tso and allowed"),
        ("class A(Scheme): name = 'exact'", "is a built-in scheme"),
        ("class A(Scheme): name = 'a'\nclass B(Scheme): name = 'b'", "pick one with FILE.py:NAME"),
    ],
)
def test_a_faulty_file_is_refused(code, words, tmp_path):
    (tmp_path / "mine.py").write_text(f"from flexrelay.study.extend import Scheme\n{code}")
    with pytest.raises(InputError, match=words):
        run("pjm5", "mine.py")


def test_a_strategy_cannot_offer_more_than_there_is(launcher, tmp_path):
    code = """
        from flexrelay.study.extend import Strategy, replace
        class Bold(Strategy):
            name = "bold"
            def offer(self, bid):
                return replace(bid, volume_mw=2 * bid.volume_mw)
    """
    (tmp_path / "bold.py").write_text(textwrap.dedent(code))
    with pytest.raises(InputError, match="the strategy bold turned"):
        run("pjm5", "exact", strategy="bold.py", launcher=launcher)


def test_a_message_that_the_scheme_does_not_list_fails_the_run(launcher, tmp_path):
    (tmp_path / "leak.py").write_text(
        EXAMPLES["corridor.py"].replace("Corridor(*market.reach())", "SetPoint(1)")
    )
    with pytest.raises(RunError, match="not allowed: SetPoint to tso"):
        run("pjm5", "leak.py", out="one", launcher=launcher)
    assert "refused a message from dso1" in (tmp_path / "one" / "broker.log").read_text()
    assert "SetPoint" not in (tmp_path / "one" / "messages.jsonl").read_text()


def test_a_forgotten_await_fails_the_run_with_its_line(tmp_path, launcher):
    hasty = tmp_path / "hasty.py"
    hasty.write_text(EXAMPLES["top_three.py"].replace("await clear_layer_1", "clear_layer_1"))
    with pytest.raises(RunError, match=r"hasty\.py line 10: .*'clear_layer_1' was never awaited"):
        run("pjm5", hasty, launcher=launcher)
