"""What the journal shows that each agent was told."""

import json

import pytest
from harness import play
from systems import random_system

from flexrelay.protocols.catalogue import built_in, configure
from flexrelay.protocols.conversation import turns_of
from flexrelay.protocols.messages import GridAndBids
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import run

SHARING = {"common", "idealized"}
SPEC = random_system(3)
SECRETS = [
    *(bus["bus"] for name, grid in SPEC.grids.items() if name != "tso" for bus in grid["buses"]),
    *(bid[key] for bid in SPEC.bids if bid["operator"] != "tso" for key in ("bid", "fsp")),
]
VARIANTS = [
    *((name, {}) for name in built_in() if name not in {*SHARING, "operating-envelopes"}),
    ("filtering", {"pricing": "optimal"}),
    ("fragmented", {"pricing": "cap-floor"}),
    ("envelope", {"bidding": "reprice"}),
    ("prequalification", {"bidding": "parallel"}),
    ("aggregation", {"rsf": "dual", "refine": 1}),
]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return SPEC.write(tmp_path_factory.mktemp("privacy") / "case")


def told_to_the_tso(result):
    lines = (result.folder / "messages.jsonl").read_text().splitlines()
    return "\n".join(line for line in lines if json.loads(line)["receiver"] == "tso")


@pytest.mark.parametrize(("scheme", "options"), VARIANTS)
def test_no_bus_bid_or_fsp_of_a_dso_reaches_the_tso(case, launcher, scheme, options):
    told = told_to_the_tso(run(case, scheme, launcher=launcher, **options))
    assert '"sender":"dso0"' in told
    assert [secret for secret in SECRETS if secret in told] == []


def test_the_same_search_finds_the_buses_that_common_discloses(case, launcher):
    told = told_to_the_tso(run(case, "common", launcher=launcher))
    assert "dso0-bus1" in told and "dso0-bid" not in told


def test_only_common_and_idealized_may_send_a_grid(case):
    scripts = {name: configure(s, {}, read_system(case)).script() for name, s in built_in().items()}
    sending = {name for name, s in scripts.items() if GridAndBids in (t[1] for t in turns_of(s))}
    assert sending == SHARING


def test_each_fsp_learns_only_its_own_awards(case):
    owner = {bid["bid"]: bid["fsp"] for bid in SPEC.bids}
    told = [
        (entry.receiver, item["bid"])
        for entry in play(case, "filtering").journal
        if entry.type == "Awards"
        for items in json.loads(bytes(entry.body)).values()
        for item in items
    ]
    assert len({fsp for fsp, _ in told}) > 1
    assert all(owner[bid] == fsp for fsp, bid in told)
