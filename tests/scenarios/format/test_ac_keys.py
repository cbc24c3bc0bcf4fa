"""`shared_voltage`, `ratings`, and which grid models may meet."""

import pytest
from msgspec.structs import replace

from flexrelay.market.system import Interface, Participant, System
from flexrelay.scenarios.format.checking import check_scenario
from flexrelay.scenarios.format.export import save_system
from flexrelay.scenarios.format.grids import read_grid
from flexrelay.scenarios.format.public import read_system

LIMITS = {"min_mvar": -1.0, "max_mvar": 2.0}
AGENTS = {
    "tso": Participant("tso", "ac", ratings="power"),
    "ring": Participant("dso", "ac"),
    "town": Participant("dso", "ac", power_factor=0.9),
}
RING = [Interface("ring", bus, bus, -9.0, 9.0, shared_voltage=True, **LIMITS) for bus in "ab"]
TOWN = Interface("town", "a", "a", -9.0, 9.0, parent="ring", shared_voltage=True, **LIMITS)


def write(folder, interfaces=(*RING, TOWN), held="v_set_pu\na,1.02\nb,", **changes):
    agents = {name: replace(agent, **changes.get(name, {})) for name, agent in AGENTS.items()}
    system = System("levels", agents, tuple(interfaces))
    save_system(folder, system)
    for name in agents:
        (folder / name).mkdir()
        (folder / name / "buses.csv").write_text(
            f"bus,{held}\n" if name == "tso" else "bus\na\nb\n"
        )
        (folder / name / "lines.csv").write_text("from_bus,to_bus,x_pu\na,b,0.1\n")
    return system


def unshared(*interfaces):
    return [replace(at, shared_voltage=False) for at in interfaces]


def test_the_keys_are_written_and_read_and_reach_the_grids(tmp_path):
    system = write(tmp_path)
    assert read_system(tmp_path) == system
    assert check_scenario(tmp_path).faults == []
    tso, ring, town = (read_grid(tmp_path, system, name) for name in AGENTS)
    assert (tso.ratings, ring.ratings) == ("power", "current")
    assert (ring.min_mvar, ring.max_mvar, town.min_mvar, town.max_mvar) == (None, None, -1, 2)


@pytest.mark.parametrize(
    "changes",
    [
        {"tso": {"grid_model": "dc", "ratings": "current"}},
        {"ring": {"grid_model": "dc"}},
        {"held": "q_max_mvar\na,50\nb,"},
    ],
)
def test_several_substations_may_join_ac_and_dc(tmp_path, changes):
    write(tmp_path, unshared(*RING, TOWN), **changes)
    assert check_scenario(tmp_path).faults == []


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"town": {"grid_model": "dc"}}, 'number 3: shared_voltage needs grid_model = "ac" or'),
        ({"interfaces": [*RING, replace(TOWN, v_pu=1.0)]}, "number 3: shared_voltage gives"),
        ({"tso": {"ratings": "powr"}}, 'unknown ratings "powr" (did you mean "power"?)'),
        ({"held": "load_mw\na,1\nb,"}, "tso/buses.csv: nothing supplies the reactive power"),
        (
            {"interfaces": unshared(*RING, TOWN), "tso": {"grid_model": "dc"}},
            'ratings = "power" needs grid_model = "ac"',
        ),
        (
            {"interfaces": unshared(*RING, TOWN), "ring": {"grid_model": "lindistflow"}},
            'ring has several interfaces, which needs grid_model = "dc" or "ac"',
        ),
    ],
)
def test_what_does_not_fit_is_one_fault(tmp_path, changes, fault):
    write(tmp_path, **changes)
    (found,) = check_scenario(tmp_path).faults
    assert fault in found
