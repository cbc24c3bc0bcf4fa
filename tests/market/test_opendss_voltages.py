"""A feeder in three phases that shares its voltage with the grid above, or with one below."""

import numpy as np
import pytest
from harness import play
from opendss_cases import STREET, STREET_BIDS, dispatch, judge, write_case

from flexrelay.market.errors import InputError
from flexrelay.market.formulations.opendss.state import PhaseState
from flexrelay.market.grids.terminals import GridValue
from flexrelay.protocols.abilities import ABILITIES
from flexrelay.scenarios.format.grids import read_grid
from flexrelay.scenarios.format.public import read_system

ABOVE = {
    "tso": "ac",
    "keys": "shared_voltage = true",
    "tso__buses_csv": "bus,load_mw,v_set_pu\nt,0,1.015\nu,1,\n",
    "tso__lines_csv": "from_bus,to_bus,x_pu,r_pu\nt,u,2,1\n",
}
YARD = '[agents.yard]\nrole = "dso"\ngrid_model = "ac"\nbase_mva = 1\n'
FEED = (
    '[[interfaces]]\ndso = "yard"\nparent = "dso"\nparent_bus = "{}"\ndso_bus = "{}"\n'
    "min_mw = -1\nmax_mw = 1\nshared_voltage = true\n"
)


def far_end(near, impedance, mva):
    """The voltage behind a line, where so much is drawn."""
    far = near
    for _ in range(50):
        far = near - impedance * np.conj(mva / far)
    return far


def both_grids(case, injected):
    """The judge's power flow, at the voltage that the TSO's line leaves it."""
    v_pu = 1.0
    for _ in range(5):
        found = judge(case / "dso/master.dss", injected, f"vsource.source.pu={v_pu}")
        v_pu = abs(far_end(1.015, 0.01 + 0.02j, complex(1 + found.drawn_mw, found.drawn_mvar)))
    return found


def at_bids(played):
    return dict.fromkeys(("c", "d.2"), 0.0) | dict(dispatch(played, STREET_BIDS))


@pytest.mark.parametrize("scheme", ABILITIES)
def test_the_source_has_the_voltage_of_the_bus_above(tmp_path, scheme):
    played = play(case := write_case(tmp_path, **ABOVE), scheme)
    found, report = both_grids(case, at_bids(played)), played.reports["dso"].periods[1]
    assert report.flows_mw[0] == pytest.approx(found.drawn_mw, abs=1e-6)
    voltages = played.table("dso", "phase_voltages").set_index("bus").v_pu
    assert dict(voltages[list(found.voltages)]) == pytest.approx(found.voltages, abs=1e-6)
    assert found.is_safe() == (not report.violations)
    if scheme in ("exact", "common", "flow-based"):
        assert min(found.voltages.values()) == pytest.approx(0.95, abs=1e-4)


def test_the_tso_raises_its_voltage_for_the_feeder(tmp_path):
    free = "bus,load_mw,v_set_pu,q_min_mvar,q_max_mvar\nt,0,0.99,-9,9\nu,1,,,\n"
    script = STREET.replace("normamps=110", "normamps=200")
    case = write_case(tmp_path, script, **ABOVE | {"tso__buses_csv": free})
    held = play(case, "exact", controls="fixed")
    assert dispatch(held, STREET_BIDS)["c.1"] + dispatch(held, STREET_BIDS)["c"] > 1e-3
    for scheme in ("exact", "common"):
        played = play(case, scheme)
        v_pu = played.table("tso", "voltages").set_index("bus").v_pu["u"]
        found = judge(case / "dso/master.dss", at_bids(played), f"vsource.source.pu={v_pu}")
        assert played.status == "safe" and found.is_safe()
        assert dispatch(played, STREET_BIDS)["c.1"] + dispatch(played, STREET_BIDS)["c"] < 1e-5


def test_the_slopes_at_both_ports_are_those_of_the_power_flow(tmp_path):
    case = write_case(tmp_path)
    state = PhaseState(read_grid(case, read_system(case), "dso"), "grid")
    for own in (("voltage", "grid"), ("mw", "c.1"), ("mvar", "b")):
        state.input(GridValue(*own))
    for own in (("active", "grid"), ("mvar", "grid"), ("voltage", "c"), ("voltage", "d")):
        state.output(GridValue(*own))
    state.output(GridValue("angle", "c", "a"))

    def moved(at):
        assert state.move(at)
        return np.r_[state.values, state.excess[:-2]]

    moved(at := np.array([101.0, 0.002, 0.0]))
    slopes = state.slopes(range(state.excess.size - 2))
    for step in np.diag([1e-2, 1e-5, 1e-5]):
        change = (moved(at + step) - moved(at - step)) / 2
        assert slopes @ step == pytest.approx(change, rel=1e-3, abs=2e-9)


@pytest.mark.parametrize("place", ["c", "c.3"])
@pytest.mark.parametrize("scheme", ["exact", "common"])
def test_a_grid_below_has_the_positive_sequence_or_its_own_phase(tmp_path, scheme, place):
    yard = {
        "yard__buses_csv": "bus,load_mw\ny,0.003\n",
        "yard__lines_csv": "from_bus,to_bus,x_pu\n",
    }
    played = play(case := write_case(tmp_path, keys=YARD + FEED.format(place, "y"), **yard), scheme)
    more = dispatch(played, STREET_BIDS)
    more[place] -= 0.003
    found = judge(case / "dso/master.dss", more)
    v_pu = found.voltages.get(place) or abs(found.sequences[place][0])
    assert played.status == "safe" and found.is_safe()
    assert played.table("yard", "voltages").v_pu.item() == pytest.approx(v_pu, abs=1e-6)


@pytest.mark.parametrize("scheme", ["exact", "common", "envelope"])
def test_a_grid_below_may_join_two_buses(tmp_path, scheme):
    yard = {
        "yard__buses_csv": "bus,load_mw\ny,0\nz,0.003\n",
        "yard__lines_csv": "from_bus,to_bus,x_pu,r_pu\ny,z,1,2\n",
    }
    keys = YARD + FEED.format("a", "y") + FEED.format("c", "z")
    played = play(case := write_case(tmp_path, keys=keys, **yard), scheme)
    sent = received = 0j
    for _ in range(15):
        more = dispatch(played, STREET_BIDS)
        more.update({"a": -sent, "c": received - 0.003})
        found = judge(case / "dso/master.dss", more)
        y, z = (found.sequences[bus][0] for bus in "ac")
        sent, received = (v * np.conj((y - z) / (2 + 1j)) for v in (y, z))
    assert played.status == "safe" and found.is_safe() and sent.real > 1e-3
    flows_mw = played.reports["yard"].periods[1].flows_mw
    assert flows_mw == pytest.approx((sent.real, 0.003 - received.real), abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (YARD + FEED.format("a", "y") + FEED.format("c.1", "z"), "without its phase"),
        (
            '[[interfaces]]\ndso = "dso"\ntso_bus = "t"\ndso_bus = "c"\nmin_mw = 0\nmax_mw = 1',
            "a DSO for each substation",
        ),
    ],
)
def test_interfaces_that_cannot_work_are_refused(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        read_system(write_case(tmp_path, keys=keys))
