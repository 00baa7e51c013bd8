"""Writing files so that a failure never leaves half of one, telling them apart, and telling how text is encoded."""

import codecs
import errno
import os
import shutil
import stat
from contextlib import suppress
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], data: str | bytes) -> None:
    """Replace the file at `path` with `data` (text as UTF-8) in one step. An OSError names `path`."""
    content = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    given = Path(path)
    try:
        if given.exists() and not given.is_file():
            given.write_bytes(content)  # A pipe or a device has to be written to, not replaced.
        else:
            _replace(Path(os.path.realpath(given)), content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def require_writable(path: str | os.PathLike[str]) -> None:
    """Raise an OSError if `path` is protected, or `write_atomically` would fail there. Nothing is left changed."""
    target = Path(os.path.realpath(path))
    try:
        mode = os.stat(path).st_mode
    except (FileNotFoundError, NotADirectoryError):
        if not target.parent.is_dir():
            raise OSError(errno.ENOENT, f"there is no folder {target.parent}") from None
    else:
        if stat.S_ISDIR(mode):
            raise OSError(errno.EISDIR, "it is a folder")
        if not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, "it is read-only")
        if not stat.S_ISREG(mode):
            return
    draft = _draft(target)
    draft.touch(exist_ok=False)  # Only trying tells: permissions do not show quotas, or what a server will allow.
    draft.unlink()


def identity(file: str | os.PathLike[str] | int) -> object:
    """A key that all names and descriptors of one file share, even before it exists. A pipe or a device has None."""
    with suppress(OSError):
        found = os.stat(file)
        if not stat.S_ISREG(found.st_mode):
            return None
        if found.st_ino:  # Some network drives number every file 0.
            return found.st_dev, found.st_ino
    return None if isinstance(file, int) else os.path.normcase(os.path.realpath(file))


def _draft(target: Path) -> Path:
    return target.with_name(f".bulkq-{os.urandom(8).hex()}.tmp")


def _replace(target: Path, content: bytes) -> None:
    draft = _draft(target)
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def marked_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes of a text show it by a byte-order mark or by their zeros."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get("".join("x" if byte else "0" for byte in start[:4]))
