"""Two ends of a session, with a link between them that loses the tail of what is under way."""

import random
from collections import deque

import msgspec
import pytest

from flexrelay.broker import packets
from flexrelay.broker.packets import PacketError, Stream, pack, unpack


@pytest.mark.parametrize("seed", range(40))
def test_every_frame_arrives_once_and_in_order(seed):
    rng = random.Random(seed)
    ends, flying = [Stream(True), Stream(True)], [deque(), deque()]
    frames = [
        [rng.randbytes(rng.choice([1, 50, 2048, 2049, 9000])) for _ in range(20)] for _ in ends
    ]
    unsent, got = [deque(own) for own in frames], [[], []]
    while any(unsent) or any(flying):
        side, chance = rng.randrange(2), rng.random()
        if chance < 0.03 and any(unsent):
            # What had reached a socket still comes, and the agent's unsent packets follow a gap.
            for way, queue in enumerate(flying):
                first, last = sorted(rng.randint(0, len(queue)) for _ in range(2))
                flying[way] = deque([*list(queue)[:first], *list(queue)[last:] * (way == 0)])
            flying[0].append(ends[0].resume())
        elif chance < 0.3 and unsent[side]:
            flying[side] += ends[side].cut(unsent[side].popleft())
        elif flying[side]:
            packet, other = unpack(flying[side].popleft()), 1 - side
            if packet.kind == packets.RESUME:
                flying[other] += [ends[1].resume()] * other + ends[other].again(packet)
            elif frame := ends[other].take(packet):
                got[side].append(frame)
    assert got == frames


def test_a_part_is_let_go_once_the_other_end_has_it():
    agent, broker = Stream(True), Stream(True)
    for message in agent.cut(bytes(10_000)):
        broker.take(unpack(message))
    from_scratch = unpack(Stream(True).resume())
    assert agent.again(unpack(broker.resume())) == [] and len(agent.again(from_scratch)) == 5
    agent.take(unpack(*broker.cut(b"answer")))
    assert agent.again(from_scratch) == []


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b"", "too few"),
        (msgspec.msgpack.encode({"frame": "Hello", "version": 1}), "older than"),
        (b"\x63" + pack(packets.LAST)[1:], "speaks protocol 99"),
        (pack(packets.LAST, 0, 3, b"{}"), "claims to have received 3"),
    ],
)
def test_a_bad_packet_is_refused_with_the_cause(message, cause):
    with pytest.raises(PacketError, match=cause):
        Stream(True).take(unpack(message))


def test_a_refusal_of_any_version_can_be_read():
    assert unpack(b"\x09" + pack(packets.REFUSAL, payload=b"why")[1:]).payload == b"why"
