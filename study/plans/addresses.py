"""Where a broker listens, as a user writes it and as other machines reach it."""

import socket
from collections.abc import Collection

from ...market.errors import InputError


def endpoint(address: str) -> str:
    """A ZeroMQ address from `HOST:PORT`, or from a port on this machine."""
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise InputError(f'an address is HOST:PORT, such as 127.0.0.1:5570, not "{address}"')
    if ":" in host and not (host.startswith("[") and host.endswith("]")):
        raise InputError(f'an IPv6 address goes in brackets, as in [::1]:5570, not "{address}"')
    return f"tcp://{'127.0.0.1' if host in ('', 'localhost') else host}:{port}"


def host_of(address: str) -> str:
    """Of `SCHEME://HOST:PORT` or `HOST:PORT`, with no brackets."""
    place = address.rpartition("://")[2].partition("/")[0]
    return (place.rpartition(":")[0] or place).strip("[]")


def is_loopback(host: str) -> bool:
    return host in ("localhost", "::1") or host.startswith("127.")


def own_host_towards(host: str) -> str | None:
    """This machine's address on its route to another, if it has a route."""
    try:
        found = socket.getaddrinfo(host, 1, type=socket.SOCK_DGRAM)
        # As for libzmq, a name that has both kinds of address goes by IPv4.
        family, kind, _, _, place = min(found, key=lambda each: each[0] != socket.AF_INET)
        # Connecting a datagram socket picks a route, and sends nothing.
        with socket.socket(family, kind) as probe:
            probe.connect(place)
            own = probe.getsockname()[0]
    except (OSError, UnicodeError):
        return None
    return f"[{own}]" if ":" in own else own


def covering(hosts: Collection[str]) -> str:
    """Where to listen, at any free port, to be reached at each of these."""
    if len(distinct := set(hosts)) == 1:
        return f"tcp://{distinct.pop()}:0"
    return "tcp://[::]:0" if any(":" in host for host in hosts) else "tcp://0.0.0.0:0"


def is_every_network(address: str) -> bool:
    return host_of(address) in ("0.0.0.0", "::", "*")
