"""What `--spread` and `--place` refuse, who goes where, and how files travel. No cluster runs."""

import shutil

import pytest
from commands import flexrelay

from flexrelay.scenarios.format.locate import locate
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import InputError, run
from flexrelay.study.launch.postings import Worker, post
from flexrelay.study.launch.tails import PART_BYTES, Tails, add_part
from flexrelay.study.plans.addresses import covering, host_of, own_host_towards
from flexrelay.study.plans.spread import Place

SPREAD = {"scheduler": "tcp://127.0.0.1:1", "spread": "agents"}
PJM5 = read_system(locate("pjm5"))
WORKERS = [
    Worker("tcp://192.0.2.1:4001", "rack", "192.0.2.1", 1),
    Worker("tcp://192.0.2.1:4002", "rack:2", "192.0.2.1", 1),
    Worker("tcp://[2001:db8::1]:4003", "tcp://[2001:db8::1]:4003", "2001:db8::1", 1),
]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"spread": "agents"}, "--spread agents needs --scheduler"),
        ({"spread": "days"}, "--spread days needs --scheduler"),
        (SPREAD | {"spread": "agent"}, 'did you mean "agents".*choose from days, agents'),
        (SPREAD | {"spread": None, "place": "dso1=a:/x"}, "--place needs --spread agents"),
        (SPREAD | {"spread": None, "listen": "5570"}, "no effect without"),
        (SPREAD | {"spread": None, "external": "dso1"}, "add --spread agents"),
        (SPREAD | {"workers": 2}, "--workers has no meaning"),
        (SPREAD | {"listen": "nowhere"}, "an address is HOST:PORT"),
        (SPREAD | {"wait": -1}, "--wait takes a number"),
        (SPREAD | {"place": "dso1"}, "takes AGENT=WORKER:FOLDER"),
        (SPREAD | {"place": {"dso1": "/data"}}, "takes AGENT=WORKER:FOLDER"),
        (SPREAD | {"place": 3}, "takes AGENT=WORKER:FOLDER"),
        (SPREAD | {"place": {"dso9": "a:/x"}}, 'unknown agent "dso9".*choose from tso, dso1'),
        (SPREAD | {"place": ["dso1=a:/x", "dso1=b:/x"]}, "twice for dso1"),
        (SPREAD | {"place": ["dso1=a:/x", "DSO1=b:/x"]}, "twice for dso1"),
        (SPREAD | {"place": "dso1=a:/x", "external": "dso1"}, "drop its --place"),
        (SPREAD | {"external": list(PJM5.agents)}, "none is left to spread"),
    ],
)
def test_what_cannot_work_is_refused(options, cause, launcher):
    with pytest.raises(InputError, match=cause):
        run("pjm5", "exact", launcher=launcher, **options)


def test_a_folder_that_home_lacks_or_cannot_read_is_named(pjm5, launcher):
    (pjm5 / "fsp-tso" / "assets.csv").symlink_to("gone.csv")
    with pytest.raises(InputError, match=r"assets\.csv cannot be read"):
        run(pjm5, "exact", launcher=launcher, **SPREAD)
    shutil.rmtree(pjm5 / "dso1")
    flags = ("--scheduler", SPREAD["scheduler"], "--spread", "agents", "--out", pjm5.parent / "out")
    done = flexrelay("run", pjm5, "-s", "exact", *flags, launcher=launcher)
    assert done.status == 2 and "--place dso1=WORKER:FOLDER" in done.err


@pytest.mark.parametrize(
    ("where", "worker", "folder"),
    [
        ("rack:/data", 0, "/data"),
        ("rack:2:/data:old", 1, "/data:old"),
        ("rack:C:\\data", 0, "C:\\data"),
        ("tcp://192.0.2.1:4002:data", 1, "data"),
        ("192.0.2.1:4002:~/data", 1, "~/data"),
        ("192.0.2.1:/data", 0, "/data"),
        ("tcp://[2001:db8::1]:4003:/data", 2, "/data"),
        ("[2001:db8::1]:/data", 2, "/data"),
    ],
)
def test_a_worker_goes_by_name_address_or_host(where, worker, folder):
    postings = post(PJM5, PJM5.agents, {"dso1": Place(where)}, WORKERS)
    (placed,) = (posting for posting in postings if posting.folders)
    assert (placed.worker, placed.folders) == (WORKERS[worker], {"dso1": folder})
    others = [posting for posting in postings if posting.unplaced]
    assert all(posting.worker.host != placed.worker.host for posting in others)
    assert sorted(name for posting in postings for name in posting.agents) == sorted(PJM5.agents)


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("reck:/data", r'"reck" \(did you mean "rack"\?\).* rack:2 \(tcp://192.0.2.1:4002\), '),
        ("192.0.2.1:9:/data", 'unknown worker "192.0.2.1:9"'),
        ("tcp://192.0.2.1:4001", "names no folder"),
        ("192.0.2.1:4001", "names no folder"),
        ("rack:2", "names no folder"),
    ],
)
def test_a_worker_that_is_not_there_is_refused(where, cause):
    with pytest.raises(InputError, match=cause):
        post(PJM5, PJM5.agents, {"dso1": Place(where)}, WORKERS)


def test_workers_share_each_role_by_their_threads():
    first, second = post(PJM5, PJM5.agents, {}, WORKERS[:2])
    assert {"fsp-tso", "fsp-dso1"} not in ({*first.agents}, {*second.agents})
    large = Worker("tcp://192.0.2.2:1", "large", "192.0.2.2", 3)
    assert [len(p.agents) for p in post(PJM5, PJM5.agents, {}, [WORKERS[0], large])] == [1, 3]


def test_the_broker_listens_no_wider_than_the_workers_need():
    assert own_host_towards(host_of("tcp://localhost:8786")) == "127.0.0.1"
    assert covering(["192.0.2.9", "192.0.2.9"]) == "tcp://192.0.2.9:0"
    assert covering(["192.0.2.9", "127.0.0.1"]) == "tcp://0.0.0.0:0"
    assert covering(["192.0.2.9", "[::1]"]) == "tcp://[::]:0"


def test_files_travel_whole_in_bounded_parts_and_never_as_half_a_row(tmp_path):
    contents = {"long": b"x" * (2 * PART_BYTES + 5), "empty": b"", "rows": b"a\nb\nhalf"}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    tails, files = Tails(), {name: tmp_path / name for name in contents}
    for growing in (True, False):
        while part := tails.take(files, growing):
            assert sum(map(len, part.values())) <= 2 * PART_BYTES
            add_part(part, tmp_path / "copy")
        assert (tmp_path / "copy" / "rows").read_bytes().endswith(b"b\n") == growing
    assert {file.name: file.read_bytes() for file in (tmp_path / "copy").iterdir()} == contents
