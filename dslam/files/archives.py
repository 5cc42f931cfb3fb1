"""Unpacking zip and tar archives, and single compressed files: only plain files, only inside, and only so much."""

import bz2
import gzip
import logging
import lzma
import re
import shutil
import stat
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dslam.errors import InputError
from dslam.files import limits
from dslam.files.text import read_bytes
from dslam.files.workbooks import WORKBOOKS

logger = logging.getLogger(__name__)

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_COMPRESSED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b\x08": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}
# Zips, but no archives of files.
_DOCUMENTS = {*WORKBOOKS, ".numbers", ".docx", ".odt", ".pptx", ".npz", ".kmz", ".apk", ".jar", ".whl"}
_SUFFIX = re.compile(r"(?i)(\.tar)?\.(zip|tar|gz|tgz|xz|txz|bz2|tbz2?)$")
_OUTSIDE = re.compile(r"^/.|^[A-Za-z]:/|(^|/)\.\.(/|$)")
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, ValueError, RuntimeError)


def is_archive(path: Path) -> bool:
    """By name, or by the file's first bytes."""
    if path.suffix.lower() in _DOCUMENTS:
        return False
    return bool(_SUFFIX.search(path.name)) or read_bytes(path, 8).startswith((*_ZIP, *_COMPRESSED)) or _is_tar(path)


def bare_name(path: Path) -> str:
    """The name without the suffixes of an archive."""
    return _SUFFIX.sub("", path.name).lstrip(".") or "archive"


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """An archive's content for as long as the block, with errors that name the archive. Any other path is itself."""
    if path.is_dir() or not is_archive(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="dslam-") as scratch:
        inner = Unpacker().unpack(path, Path(scratch))
        try:
            yield inner
        except InputError as error:
            raise InputError(error.cause, str(error.file or path).replace(str(inner), str(path)), error.line) from None


class Unpacker:
    """Counts across archives, so that many of them, or nested ones, meet the same limits as one."""

    def __init__(self) -> None:
        self._bytes = self._files = self._ceiling = 0
        self._links: list[str] = []

    def allowance(self, archive: Path) -> int:
        """How many bytes it may unpack to."""
        by_size = max(limits.ARCHIVE_GRACE_BYTES, limits.ARCHIVE_RATIO * archive.stat().st_size)
        return min(by_size, limits.TOTAL_BYTES - self._bytes)

    def unpack(self, archive: Path, folder: Path) -> Path:
        """Unpack into the empty `folder`. Give the folder, or the one file, that stands for the archive."""
        root = folder / bare_name(archive)
        self._links = []
        try:
            self._ceiling = self._bytes + self.allowance(archive)
            start = read_bytes(archive, 8)
            if opener := next((opener for magic, opener in _COMPRESSED.items() if start.startswith(magic)), None):
                self._decompress(opener, archive, root)
            elif start.startswith(_ZIP):
                self._unzip(archive, root)
            elif _is_tar(archive):
                self._untar(archive, archive, root)
            else:
                raise InputError("is not a zip or tar archive, or is damaged", archive)
        except InputError:
            raise
        except (*_DAMAGE, OSError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"the archive is damaged, cut off or cannot be unpacked: {cause}", archive) from error
        if links := self._links:
            logger.warning("%s: left out %d link(s) or device(s), first %.200r", archive.name, len(links), links[0])
        return root

    def _decompress(self, opener: Callable[..., Any], archive: Path, root: Path) -> None:
        """A tar inside is unpacked only afterwards, as `tarfile` would stop before the checksum."""
        before = self._bytes
        with opener(archive, "rb") as packed, root.open("wb") as plain:
            while chunk := packed.read(2**20):
                self._spend(len(chunk), archive)
                plain.write(chunk)
        if _is_tar(root):
            self._bytes = before
            self._untar(tar := root.rename(root.with_name(".tar")), archive, root)
            tar.unlink()

    def _untar(self, tar: Path, archive: Path, root: Path) -> None:
        def admit(member: tarfile.TarInfo, folder: str) -> tarfile.TarInfo | None:
            member.name = member.name.replace("\\", "/")
            wanted = self._admit(member.name, member.size, member.isfile() or member.isdir(), archive)
            return tarfile.data_filter(member, folder) if wanted else None

        root.mkdir()
        shutil.unpack_archive(tar, root, "tar", filter=admit)

    def _unzip(self, archive: Path, root: Path) -> None:
        """`shutil.unpack_archive` has no filter for a zip, and passes over a name such as a..csv without a word."""
        root.mkdir()
        with zipfile.ZipFile(archive) as source:
            for member in source.infolist():
                if member.flag_bits & 1:
                    raise InputError("the archive has a password: unpack it first", archive)
                with suppress(UnicodeError):  # many tools write UTF-8 names without the flag that says so
                    member.filename = member.filename.encode("utf-8" if member.flag_bits & 0x800 else "cp437").decode()
                member.filename = member.filename.replace("\\", "/")
                is_plain = not stat.S_ISLNK(member.external_attr >> 16)
                if self._admit(member.filename, member.file_size, is_plain, archive):
                    source.extract(member, root)

    def _admit(self, name: str, size: int, is_plain: bool, archive: Path) -> bool:
        """Count a member, and say whether to unpack it."""
        self._files += 1
        limits.check_count(self._files, archive)
        self._spend(size, archive)
        if _OUTSIDE.search(name):
            raise InputError(f"the archive is unsafe: {name[:200]!r} would land outside its folder", archive)
        if not is_plain:
            self._links.append(name)
        return is_plain

    def _spend(self, size: int, archive: Path) -> None:
        self._bytes += size
        if self._bytes > self._ceiling:
            rule = f"{limits.ARCHIVE_RATIO} times its own size, and {limits.TOTAL_BYTES / 2**30:g} GiB in all"
            raise limits.LimitError(f"the archive is too large once unpacked: the limit is {rule}", archive)


def _is_tar(path: Path) -> bool:
    return read_bytes(path, 262).endswith(b"ustar", 257)
