"""Large things on a page, which travel compressed and which the browser unpacks."""

import base64
import gzip
import hashlib
from functools import cache

import msgspec


def packed_json(content: object) -> str:
    """NaN becomes null."""
    return _packed(msgspec.json.encode(content))


@cache
def packed_plotly() -> tuple[str, str]:
    """The library, and what the page's policy must allow for it to run."""
    from plotly.offline import get_plotlyjs

    script = get_plotlyjs()
    return _packed(script.encode()), allowance(script)


def allowance(script: str) -> str:
    """The source in a Content-Security-Policy that lets this script run, and no other."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _packed(content: bytes) -> str:
    return base64.b64encode(gzip.compress(content, compresslevel=5, mtime=0)).decode()
