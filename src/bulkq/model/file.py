"""The model file: a queue as TOML."""

import os
import re
from typing import Any

import tomli_w

from bulkq.errors import ModelError
from bulkq.files import marked_encoding, write_atomically
from bulkq.model.parsing import parse_toml
from bulkq.model.plain import from_plain, to_plain
from bulkq.model.queue import Queue

FORMAT = 2
MAX_BYTES = 64_000_000
# Up to here a file is parsed in a moment, so it is worth parsing even if it can be no model.
_QUICK_BYTES = 100_000
_TYPOGRAPHY = str.maketrans("\xa0\u202f\u3000“”„‘’−", '   """\'\'-', "\ufeff\u200b\x1a")


def load(path: str | os.PathLike[str]) -> Queue:
    """Read a queue from a model file. Any fault in the file is a `ModelError` that names it.

    Args:
        path: The file, in TOML.

    >>> import bulkq as bq
    >>> bq.save(bq.Queue(bq.Poisson(2), bq.Deterministic(0.25)), "model.toml")
    >>> bq.load("model.toml").load
    0.5
    """
    name = _name(path)
    try:
        return from_plain(read_plain(name))
    except ModelError as error:
        # A message may quote a value, which may be most of the file.
        cause = error.cause if len(error.cause) < 1000 else f"{error.cause[:300]} ... {error.cause[-300:]}"
        raise ModelError(f"{name}: {cause}", error.remedies) from None


def save(queue: Queue, path: str | os.PathLike[str]) -> None:
    """Write a model file from which `load` gives back an equal queue.

    Args:
        queue: The queue. A SciPy law in it must be a named, frozen one, such as `stats.lognorm(s=1)`.
        path: The file, which is replaced in one step.

    >>> import bulkq as bq
    >>> queue = bq.Queue(bq.Poisson(2), bq.Deterministic(0.25), buffer=10)
    >>> bq.save(queue, "model.toml")
    >>> bq.load("model.toml") == queue
    True
    """
    data = to_plain(queue)
    content = tomli_w.dumps({"format": _oldest_format(data)} | data).encode()
    if len(content) > MAX_BYTES:
        cause = f"the model takes over {MAX_BYTES // 10**6} MB, the most that a model file holds"
        raise ModelError(cause, "round its values and give them weights")
    write_atomically(_name(path), content)


def _oldest_format(data: dict[str, Any]) -> int:
    """The first format that has all these keys, so that older releases open what they can."""
    keys = {*data, *data.get("batching", ()), data["arrivals"]["kind"]}
    return 2 if keys & {"replicas", "routing", "patience", "split", "renewal", "clients"} else 1


def read_plain(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The data in a model file, as written, once its format is checked."""
    try:
        with open(path, "rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"cannot read the model file: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise ModelError(f"a model file holds at most {MAX_BYTES // 10**6} MB", "if this is a log, use read_log")
    text = _tidied(_decode(content))
    if len(text) > _QUICK_BYTES and not re.search(r"""format["']?[ \t]*=""", text):
        _check_format(None)
    data = parse_toml(text)
    _check_format(data.pop("format", None))
    return data


def _name(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path must name a file, not {path!r}")
    return os.fsdecode(path)


def _decode(content: bytes) -> str:
    if encoding := marked_encoding(content):
        return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Outside comments only the µ of µs is not ASCII, so a wrong guess cannot change a value.
        return content.decode("cp1252", errors="replace")


def _tidied(text: str) -> str:
    """Undo what editors and web pages do to text. No value in a model holds any of these characters."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").translate(_TYPOGRAPHY)
    return re.sub(r"(?m)^```\w* *$", "", text) if "```" in text else text


def _check_format(version: object) -> None:
    if version is None:
        raise ModelError("format is missing", "start the file with the line format = 1")
    if type(version) is not int or version < 1:
        raise ModelError(f"format must be 1 or {FORMAT}, not {version!r}")
    if version > FORMAT:
        raise ModelError(f"format {version} is newer than this bulkq, which reads up to {FORMAT}", "upgrade bulkq")
