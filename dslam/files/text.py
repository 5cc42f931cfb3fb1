"""The one place where the bytes of an input become UTF-8 text with plain line ends."""

import codecs
import json
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import charset_normalizer

from dslam.errors import InputError
from dslam.files import limits

HEAD_BYTES = 16384
# The library's guess among narrow encodings takes some UTF-8 names for a code page, and differs from file to file.
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


def plain_text(text: str) -> str:
    """As it is when a table that holds it has been written and read."""
    return unicodedata.normalize("NFC", text.replace("\ufeff", "")).strip()


def read_bytes(path: Path, size: int = -1) -> bytes:
    try:
        if size < 0:
            limits.check_bytes(path.stat().st_size, limits.FILE_BYTES, "the file", path)
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from error


def in_any_case(path: Path) -> Path:
    """The file of this name, which a copy by way of Windows may have left in capitals."""
    return min((other for other in path.parent.glob("*") if other.name.lower() == path.name), default=path)


def read_text(path: Path, size: int = -1) -> bytes:
    """The file without byte-order mark and with LF line ends. Wide encodings become UTF-8; other bytes stay."""
    data = read_bytes(path, size)
    start = data[:512]
    may_be_wide = b"\0" in start or start.startswith(codecs.BOM_UTF16)
    if may_be_wide and (wide := charset_normalizer.from_bytes(start, cp_isolation=_WIDE).best()):
        data = data.decode(wide.encoding, "replace").encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a\x00")  # the end mark of DOS, and what a crash leaves


def read_head(path: Path) -> bytes:
    """Enough of the text to tell its format."""
    return read_text(path, HEAD_BYTES)


def read_json(path: Path) -> Any:
    return parse_json(read_text(path), path)


def parse_json(data: bytes, path: Path | None = None) -> Any:
    try:
        return json.loads(data.decode(errors="replace"))
    except json.JSONDecodeError as error:
        raise InputError(f"is not valid JSON: {error.msg}", path, error.lineno) from error
    except (RecursionError, ValueError) as error:
        raise InputError("is not valid JSON: it is nested too deeply, or a number is too long", path) from error


def read_versioned(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """A JSON object that dslam wrote, in a version that this dslam can read."""
    content = read_json(path)
    if not isinstance(content, dict):
        raise InputError(f"does not describe a dslam {kind}: it has no valid format_version", path)
    return content | {"format_version": format_version(content, newest, path)}


def format_version(content: Mapping[str, Any], newest: int, path: Path | None = None) -> int:
    """The version that `content` declares, from 1 to `newest`. Other tools may have made it "1" or 1.0."""
    given = content.get("format_version")
    if not (whole := re.fullmatch(r"([1-9]\d{0,8})(\.0)?", str(given).strip())):
        found = "it is missing" if given is None else f"it is {given!r:.40}"
        raise InputError(f"has no valid format_version: {found}, and must be a whole number such as {newest}", path)
    if (version := int(whole[1])) > newest:
        cause = f"has format version {version}, newer than the {newest} that this dslam reads: upgrade dslam"
        raise InputError(cause, path)
    return version
