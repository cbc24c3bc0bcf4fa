"""`--external`: a local run that waits for an agent which it did not start."""

import json
import re
import shutil
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import msgspec
import pytest
import zmq
from commands import finish, flexrelay, start, wait_for
from harness import play
from pages import blocks

from flexrelay.broker import packets
from flexrelay.broker.client import Client
from flexrelay.broker.frames import Hello, Release
from flexrelay.broker.keys import AgentKey, read_key
from flexrelay.protocols.report import Report
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import InputError, Result, RunError, compare, run


def test_the_command_waits_for_the_agents_and_gives_the_local_cost(pjm5, tmp_path):
    own = shutil.move(pjm5 / "dso1", tmp_path / "kept-back")
    flags = ("--external", "dso1", "--external", "FSP-dso1", "--out", tmp_path / "out")
    running = [start("run", pjm5, "-s", "exact", *flags)]
    try:
        for name in ("dso1", "fsp-dso1"):
            wait_for((bundle := tmp_path / "out" / name / "bundle").joinpath("address.txt").exists)
            if name == "dso1":
                shutil.copytree(own, bundle / name)
            assert {item.name for item in bundle.iterdir()} == {
                *("scenario.toml", "agent.key", "address.txt", name)
            }
            running.append(start("agent", bundle, "--out", tmp_path / name))
    finally:
        ended = [finish(process, timeout=60) for process in running]
    assert [done.status for done in ended] == [0] * 3 and "dso1 can now connect" in ended[0].err
    assert Result(tmp_path / "out").total_cost == play("pjm5", "exact").summary.total_cost
    assert not list(tmp_path.glob("out/*/bundle"))
    assert "played elsewhere" in Result(tmp_path / "out").cost_split.note["all"]


@pytest.mark.parametrize(
    ("ending", "error", "words"),
    [("crashed", RunError, "dso1 crashed: no luck"), ("bad_input", InputError, "dso1: no luck")],
)
def test_another_programs_fault_is_told_with_its_name(ending, error, words, launcher):
    def invite(_, bundle, address):
        with closing(
            Client(f"tcp://{address}", read_key(bundle / "agent.key", AgentKey), 10)
        ) as own:
            own.send(
                Hello(read_system(bundle).fingerprint, "a test", refusal=Report(ending, "no luck"))
            )
            assert isinstance(own.receive(60), Release)

    with pytest.raises(error, match=f"^{words}"):
        run("pjm5", "exact", external="dso1", invite=invite, launcher=launcher)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"external": "dso9"}, 'unknown agent "dso9"'),
        ({"listen": "5570"}, "without --external"),
        ({"external": "dso1", "workers": 2}, "takes no workers"),
        ({"external": "fsp-dso1", "strategy": "markup:5"}, "its own program decides"),
        ({"external": "dso1", "grant": {"dso1": "port=1"}}, "its own program decides"),
    ],
)
def test_what_cannot_go_with_it_is_refused(options, cause, launcher):
    with pytest.raises(InputError, match=cause):
        run("pjm5", "exact", launcher=launcher, **options)


def test_a_comparison_takes_none(launcher):
    with pytest.raises(InputError, match="only `run`"):
        compare("pjm5", external="dso1", launcher=launcher)


def test_a_port_in_use_is_bad_input_and_leaves_the_folder_empty(launcher, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = ("--external", "dso1", "--listen", taken.getsockname()[1], "--out", tmp_path)
        done = flexrelay("run", "pjm5", "-s", "exact", *flags, launcher=launcher)
    assert done.status == 2 and "cannot listen" in done.err and not list(tmp_path.iterdir())


@contextmanager
def dealer(bundle, address):
    key = read_key(bundle / "agent.key", AgentKey)
    with zmq.Context() as context, closing(context.socket(zmq.DEALER)) as own:
        own.curve_publickey, own.curve_secretkey = key.public.encode(), key.secret.encode()
        own.curve_serverkey, own.rcvtimeo, own.linger = key.broker_public.encode(), 30_000, 0
        own.connect(f"tcp://{address}")
        yield own


def test_the_transcript_on_the_protocols_page_is_true(launcher):
    (text,) = (text for language, _, text in blocks("docs/protocol.md") if language == "transcript")
    lines = re.findall(r"^([<>]) (.*(?:\n .*)*)", text, re.MULTILINE)
    header, heard = struct.Struct(">BcII"), []

    def follow(bundle, address):
        with dealer(bundle, address) as own:
            for number, (_, frame) in enumerate(lines[::2]):
                own.send(header.pack(7, b"L", number, number) + frame.encode())
                while (packet := own.recv())[1:2] == b"P":
                    pass
                assert header.unpack_from(packet)[:3] == (7, b"L", number)
                heard.append(json.loads(packet[header.size :]))
            own.send(header.pack(7, b"B", 0, 0))
            own.linger = 1000

    with ThreadPoolExecutor(1) as thread:
        invite = lambda _, *where: thread.submit(follow, *where)  # noqa: E731
        result = run(
            "pjm5", "exact", external="fsp-dso1", invite=invite, wait=30, launcher=launcher
        )
    assert [way for way, _ in lines] == [">", "<"] * 3
    assert heard == [json.loads(frame) for _, frame in lines[1::2]]
    assert result.fsps.revenue["fsp-dso1"] == pytest.approx(4 * 60 + 2 * 10)


def test_a_program_that_cannot_join_is_told_why(launcher):
    hello = b'{"frame":"Hello","scenario":"0","program":"a test"}'
    asked = {
        msgspec.msgpack.encode({"frame": "Hello", "version": 1}): b"older than",
        b"\x63" + packets.pack(packets.LAST, payload=hello)[1:]: b"speaks protocol 99",
        packets.pack(packets.LAST, payload=hello): b"scenario.toml differs",
        packets.pack(packets.LAST, payload=b"{}"): b"malformed",
        packets.pack(packets.RESUME, received=4): b"another broker opened",
    }
    answers = []

    def invite(_, bundle, address):
        for message in asked:
            with dealer(bundle, address) as own:
                own.send(message)
                answers.append(own.recv())

    with pytest.raises(RunError, match=r"dso1 did not join within 4 s\n.*another broker opened"):
        run("pjm5", "exact", external="dso1", invite=invite, wait=4, launcher=launcher)
    assert [cause in answer for cause, answer in zip(asked.values(), answers, strict=True)] == [
        True
    ] * 5
    assert msgspec.msgpack.decode(answers[0])["frame"] == "Release"
