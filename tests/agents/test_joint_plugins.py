"""A user's scheme where grids are solved together."""

import pytest
from harness import play
from outside import VERSION_6
from reference_joint import disputes
from systems import bid, feeders

from flexrelay.market.errors import UnsupportedError
from flexrelay.protocols.schemes.common import Common
from flexrelay.protocols.schemes.envelope import Envelope
from flexrelay.protocols.schemes.exact import Exact
from flexrelay.protocols.schemes.flow_based import FlowBased
from flexrelay.study.extend import Message


class Greeting(Message, frozen=True):
    pass


@pytest.fixture
def case(tmp_path):
    bids = [bid("near", "dso", "end", "up", 0.5, 30), bid("far", "tso", "t", "up", 5, 50)]
    spec = feeders(1.0, [*bids, bid("less", "tso", "t", "down", 5, 10)])
    spec.grids["tso"]["buses"][0]["v_set_pu"] = 1.02
    spec.grids["dso"]["lines"][0]["r_pu"] = 1.0
    spec.interfaces[0]["shared_voltage"] = True
    for grid in spec.grids.values():
        grid["grid_model"] = "ac"
    return spec.write(tmp_path / "case")


def greeting(base, through_script):
    """It adds a message to its base's, by one of the two ways to list it."""
    turn = ("dso", Greeting, "tso")

    class Mine(base):
        name = "mine"

        async def dso_day(self, day):
            for dso in day:
                dso.send(dso.parent, Greeting())
            return await super().dso_day(day)

        async def tso_day(self, day):
            await day.each(lambda tso: tso.gather(Greeting))
            return await super().tso_day(day)

        if through_script:

            def script(self):
                return (turn, *super().script())

        else:
            allowed = (turn, *base.allowed)

    return Mine


@pytest.mark.parametrize("through_script", [False, True])
@pytest.mark.parametrize("base", [Exact, Common, Envelope])
def test_a_subclass_keeps_its_own_messages(base, through_script, case):
    played = play(case, greeting(base, through_script))
    assert played.bodies("Greeting") and not played.bodies("PossibleSteps")
    assert played.status == "safe" and not disputes(case, played).broken
    assert played.cost == pytest.approx(play(case, "common").cost, rel=1e-3)


def test_a_subclass_that_changes_no_role_keeps_the_search(case):
    class Mine(Exact):
        name = "mine"

    assert play(case, Mine).bodies("PossibleSteps") == play(case, "exact").bodies("PossibleSteps")


def test_linear_rows_are_refused_for_a_subclass_with_roles_of_its_own(case):
    with pytest.raises(UnsupportedError, match="use --scheme exact"):
        play(case, greeting(FlowBased, through_script=False))


@pytest.mark.parametrize("name", ["cheap", "asking"])
def test_the_released_plugins_run(name, case):
    played = play(case, f"{VERSION_6 / 'plugin.py'}:{name}")
    assert played.status == "safe" and not disputes(case, played).broken
