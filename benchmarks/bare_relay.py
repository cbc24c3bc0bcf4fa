"""Round trips between two processes through a bare pyzmq ROUTER in a third."""

import json
import subprocess
import sys
import tempfile
import time

import zmq

TRIPS = 3000


def relay(address: str) -> None:
    router = zmq.Context().socket(zmq.ROUTER)
    router.bind(address)
    for _ in range(2):
        router.recv_multipart()
    router.send_multipart([b"ping", b""])
    for _ in range(2 * TRIPS):
        _, receiver, body = router.recv_multipart()
        router.send_multipart([receiver, body])
    router.context.destroy(linger=1000)


def party(address: str, name: bytes) -> float:
    dealer = zmq.Context().socket(zmq.DEALER)
    dealer.identity = name
    dealer.connect(address)
    dealer.send(b"hello")
    if name == b"ping":
        dealer.recv()
    started = time.perf_counter()
    for _ in range(TRIPS):
        if name == b"ping":
            dealer.send_multipart([b"pong", b'{"flow_mw":1.0}'])
        body = dealer.recv()
        if name == b"pong":
            dealer.send_multipart([b"ping", body])
    seconds = time.perf_counter() - started
    dealer.context.destroy(linger=1000)
    return seconds / TRIPS


if sys.argv[1:2] == ["relay"]:
    relay(sys.argv[2])
elif sys.argv[1:2] == ["pong"]:
    party(sys.argv[2], b"pong")
else:
    with tempfile.TemporaryDirectory() as folder:
        socket = f"ipc://{folder}/socket"
        with (
            subprocess.Popen([sys.executable, __file__, "relay", socket]),
            subprocess.Popen([sys.executable, __file__, "pong", socket]),
        ):
            print(json.dumps({"trip_s": party(socket, b"ping")}))
