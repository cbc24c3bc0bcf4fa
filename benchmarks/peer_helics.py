"""Round trips between two HELICS federates, each a process, with the time grants that they need.

It runs in the peers' environment, and prints the seconds per round trip.
"""

import json
import subprocess
import sys
import time

import helics as h

TRIPS = 1000


def federate(name: str, other: str) -> float:
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    h.helicsFederateInfoSetCoreInitString(info, "--federates=1")
    own = h.helicsCreateMessageFederate(name, info)
    endpoint = h.helicsFederateRegisterGlobalEndpoint(own, name, "")
    h.helicsFederateEnterExecutingMode(own)
    started, received = time.perf_counter(), 0
    for step in range(2 * TRIPS):
        if (step % 2 == 0) == (name == "ping"):
            h.helicsEndpointSendBytesTo(endpoint, b'{"flow_mw":1.0}', other)
        h.helicsFederateRequestTime(own, step + 1)
        while h.helicsEndpointHasMessage(endpoint):
            received += bool(h.helicsEndpointGetMessage(endpoint))
    seconds = time.perf_counter() - started
    h.helicsFederateDisconnect(own)
    assert received == TRIPS
    return seconds / TRIPS


if sys.argv[1:] == ["pong"]:
    federate("pong", "ping")
else:
    broker = h.helicsCreateBroker("zmq", "", "--federates=2")
    with subprocess.Popen([sys.executable, __file__, "pong"]):
        print(json.dumps({"trip_s": federate("ping", "pong")}))
    h.helicsBrokerWaitForDisconnect(broker, 5000)
