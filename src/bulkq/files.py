"""Writing files so that a failure never leaves half of one, and telling how text is encoded."""

import codecs
import os
import shutil
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], data: str | bytes) -> None:
    """Replace the file at `path` with `data` (text as UTF-8) in one step. An OSError names `path`."""
    content = data.encode() if isinstance(data, str) else data
    given = Path(path)
    try:
        if given.exists() and not given.is_file():
            given.write_bytes(content)  # A pipe or a device has to be written to, not replaced.
        else:
            _replace(Path(os.path.realpath(given)), content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def _replace(target: Path, content: bytes) -> None:
    draft = target.with_name(f".bulkq-{os.urandom(8).hex()}.tmp")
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
