"""Where a broker listens, as a user writes it."""

from ...market.errors import InputError


def endpoint(address: str) -> str:
    """A ZeroMQ address from `HOST:PORT`, or from a port on this machine."""
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise InputError(f'an address is HOST:PORT, such as 127.0.0.1:5570, not "{address}"')
    if ":" in host and not (host.startswith("[") and host.endswith("]")):
        raise InputError(f'an IPv6 address goes in brackets, as in [::1]:5570, not "{address}"')
    return f"tcp://{'127.0.0.1' if host in ('', 'localhost') else host}:{port}"
