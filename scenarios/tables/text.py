"""From a file's bytes to text."""

import codecs
import re
import stat
from pathlib import Path

from ...market.errors import InputError
from .size_caps import MAX_FILE_BYTES

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_BINARY_BYTES = bytes([*range(0x09), *range(0x0E, 0x1B), *range(0x1C, 0x20)])
_BINARY = re.compile(f"[{_BINARY_BYTES.decode()}]")
# What other code pages look like when read as Windows-1252, and Western text does not: unassigned
# or rare signs, a run of accented letters, a sign within a word, a capital after a small letter.
_NOT_WESTERN = re.compile(
    r"[\ufffd¤¦¨¬¯\xb8¹¶ƒˆ\u02dc†‡‰]|[À-ÿ]{3}|(?<![A-Za-zÀ-ÿ])[À-ÿ]{2}(?![A-Za-z])|[a-z][À-ÖØ-ÞŠŽŒŸ]"
    r"|[£¥¢³¼½¾±][A-Za-zÀ-ÿ]|[A-Za-zÀ-ÿ][\u201a„…”•™©®¡¿§«»÷\xd7][A-Za-zÀ-ÿ]"
)


def read_text(path: Path, label: str) -> str:
    return decode(read_bytes(path, label), label)[0]


def read_bytes(path: Path, label: str, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        status = path.stat()
        # Opening a pipe waits for a writer, and a device may never end.
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{label}: this is a folder, pipe or device, not a file")
        if status.st_size > limit:
            raise InputError(
                f"{label}: the file has {status.st_size:,} bytes; the limit is {limit >> 20} MiB"
            )
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{label}: the file is missing") from None
    except OSError as error:
        raise InputError(f"{label}: {error.strerror}") from None


def decode(data: bytes, label: str) -> tuple[str, bool]:
    """The text, with Unix line ends, and whether Windows-1252 had to be assumed."""
    declared = next((name for mark, name in _MARKS if data.startswith(mark)), _unmarked(data))
    encoding, assumed = declared or "utf-8", False
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if declared or not data.decode("utf-8", "ignore").isascii():
            row = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"{label} row {row}: the encoding is mixed, or is not {encoding.upper()}; "
                "save the file as UTF-8"
            ) from None
        text, assumed = data.decode("cp1252", "replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if _BINARY.search(text):
        raise InputError(f"{label}: this is not a text file; save it as UTF-8 text")
    if assumed and (odd := _NOT_WESTERN.search(text)):
        row = text.count("\n", 0, odd.start()) + 1
        raise InputError(
            f'{label} row {row}: the encoding is not UTF-8, and "{odd[0]}" suggests a code page '
            "other than Windows-1252; save the file as UTF-8"
        )
    return text, assumed


def has_binary(utf8: bytes) -> bool:
    return any(byte in utf8 for byte in _BINARY_BYTES)


def _unmarked(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, which digits and separators betray by their zero bytes."""
    start = data[:4096]
    if b"\0" not in start:
        return None
    if not any(start[2::4]) and not any(start[3::4]):
        return "utf-32-le"
    if not any(start[0::4]) and not any(start[1::4]):
        return "utf-32-be"
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) < len(start) / 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
