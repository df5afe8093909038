"""The stored format's envelope, and atomic files. docs/format.md describes the bytes."""

import contextlib
import json
import os
import shutil
import struct
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from beam_sketches.errors import CorruptSketch
from beam_sketches.model.axes import axis_from_spec
from beam_sketches.model.domain import Domain
from beam_sketches.sketches.core import byte_planes

MAGIC = b"\x89BSK\r\n\x1a\n"
FORMAT_VERSION = 2
"""The latest. A sketch is written in the earliest version that can express it."""
MAX_HEADER_BYTES = 2**16

# Magic, version, flags, header bytes, payload bytes as stored, payload bytes once inflated.
_PREFIX = struct.Struct("<8sHHIQQ")
_CHECKSUM = struct.Struct("<I")
_HOLDS_COUNTERS = 1
_SIGNED = 2
_HOLDS_CHANGES = 4
_HAS_ORIGIN = 8
_FLAGS_BY_VERSION = {1: 0b11, 2: 0b1111}
_SECTION_BYTES = struct.Struct("<I")


class Payload(NamedTuple):
    """What a sketch has absorbed."""

    words: byte_planes.Bytes
    """Eight-byte words: counters, or packed events."""
    holds_counters: bool
    signed: bool
    changes: byte_planes.Bytes = b""
    """Packed changes of depth, which are stored as they are. Never beside counters."""
    origin: bytes = b""
    """The record of where the sketch came from, if it is stored with one."""
    version: int = 1
    """The earliest version of the format whose readers understand `words`."""


class Header(NamedTuple):
    """What a sketch was built with. Sketches merge exactly when their headers are equal."""

    kind: str
    domain: Domain
    size: int
    seed: int
    options: dict[str, Any]

    def encode(self) -> bytes:
        """The header as canonical JSON."""
        axes = [{"name": name, **axis.spec()} for name, axis in self.domain.items()]
        fields = self._asdict() | {"domain": axes}
        return json.dumps(fields, sort_keys=True, separators=(",", ":")).encode()

    @classmethod
    def decode(cls, text: bytes) -> "Header":
        """Read `encode`'s bytes. Malformed ones raise whatever they trip over."""
        fields = json.loads(text)
        axes = {}
        for spec in fields["domain"]:
            name, kind = spec.pop("name"), spec.pop("type")
            if (axis := axis_from_spec(kind, **spec)) is None:
                raise needs_newer_release(f"an axis of type {kind!r}")
            if name in axes:
                raise CorruptSketch(f"the sketch's header names the axis {name!r} twice")
            axes[name] = axis
        return cls(**fields | {"domain": Domain(**axes)})


def needs_newer_release(feature: str) -> CorruptSketch:
    """The error for bytes that this release does not understand but a later one may."""
    return CorruptSketch(f"this sketch uses {feature}: a newer release of beam_sketches is needed")


def seal(header: bytes, contents: Payload) -> bytes:
    """Wrap a header and contents in the envelope."""
    payload = byte_planes.deflate(contents.words) if contents.words or not contents.changes else b""
    flags = _HOLDS_COUNTERS * contents.holds_counters | _SIGNED * contents.signed
    for flag, section in ((_HOLDS_CHANGES, contents.changes), (_HAS_ORIGIN, contents.origin)):
        if section:
            flags |= flag
            payload = b"".join((_SECTION_BYTES.pack(len(section)), section, payload))
    version = max(contents.version, 2 if flags & ~_FLAGS_BY_VERSION[1] else 1)
    prefix = _PREFIX.pack(MAGIC, version, flags, len(header), len(payload), len(contents.words))
    body = b"".join((prefix, header, payload))
    return body + _CHECKSUM.pack(byte_planes.crc32(body))


class _Prefix(NamedTuple):
    version: int
    flags: int
    header_bytes: int
    stored_bytes: int
    inflated_bytes: int

    @property
    def total_bytes(self) -> int:
        return _PREFIX.size + self.header_bytes + self.stored_bytes + _CHECKSUM.size


def _read_prefix(start: bytes | memoryview, length: int) -> _Prefix:
    """Check the first bytes of a sketch of `length` bytes."""
    if not length or not MAGIC.startswith(bytes(start[: len(MAGIC)])):
        raise CorruptSketch("this is not a sketch: it lacks the magic number")
    if length < _PREFIX.size:
        raise CorruptSketch(f"the sketch is truncated: it has only {length} bytes")
    prefix = _Prefix(*_PREFIX.unpack_from(start)[1:])
    if prefix.version > FORMAT_VERSION:
        raise needs_newer_release(f"format version {prefix.version}")
    if prefix.version == 0 or prefix.header_bytes > MAX_HEADER_BYTES:
        raise CorruptSketch("the sketch is damaged: its version or header length is impossible")
    if length != prefix.total_bytes:
        fault = "is truncated" if length < prefix.total_bytes else "has bytes after its end"
        raise CorruptSketch(f"the sketch {fault}: {length:,} bytes, not {prefix.total_bytes:,}")
    return prefix


def unseal(data: bytes, size_of: Callable[[bytes], int]) -> tuple[bytes, Payload]:
    """Check the envelope and return the header and contents.

    `size_of` gives the bytes of counters that a header calls for, which bounds what is inflated.
    """
    view = memoryview(data).cast("B")
    prefix = _read_prefix(view, len(view))
    body = view[: -_CHECKSUM.size]
    if (byte_planes.crc32(body),) != _CHECKSUM.unpack(view[-_CHECKSUM.size :]):
        raise CorruptSketch("the sketch is damaged: its checksum does not match")
    if prefix.flags & ~_FLAGS_BY_VERSION[prefix.version]:
        raise needs_newer_release(f"the flags {prefix.flags:#x}")
    header = bytes(body[_PREFIX.size :][: prefix.header_bytes])
    claim, size = prefix.inflated_bytes, size_of(header)
    holds_counters = bool(prefix.flags & _HOLDS_COUNTERS)
    stream = body[_PREFIX.size + len(header) :]
    origin, stream = _split_section(stream) if prefix.flags & _HAS_ORIGIN else (b"", stream)
    changes, stream = _split_section(stream) if prefix.flags & _HOLDS_CHANGES else (b"", stream)
    if claim % 8 or claim + len(changes) > size or (holds_counters and claim != size):
        total = claim + len(changes)
        raise CorruptSketch(f"the payload claims {total:,} bytes, but the sketch has {size:,}")
    words = byte_planes.inflate(stream, claim) if claim or stream or not changes else b""
    signed = bool(prefix.flags & _SIGNED)
    return header, Payload(words, holds_counters, signed, changes, bytes(origin), prefix.version)


def _split_section(payload: memoryview) -> tuple[memoryview, memoryview]:
    """The section that a payload starts with, after its length, and the rest."""
    start = _SECTION_BYTES.size
    length = _SECTION_BYTES.unpack_from(payload)[0] if len(payload) >= start else 0
    if not 0 < length <= len(payload) - start:
        raise CorruptSketch("the sketch is damaged: a section of it has an impossible length")
    return payload[start : start + length], payload[start + length :]


def read_header(file: BinaryIO) -> bytes:
    """The header at the start of a file, unchecked against the checksum at its end."""
    start = file.read(_PREFIX.size)
    # The prefix is checked against the length that it claims itself.
    whole = len(start) == _PREFIX.size
    length = _Prefix(*_PREFIX.unpack(start)[1:]).total_bytes if whole else len(start)
    return file.read(_read_prefix(start, length).header_bytes)


def read_file(path: str | os.PathLike[str]) -> bytes:
    """Read a stored sketch, refusing a foreign file by its first bytes rather than loading it."""
    with open(path, "rb") as file:
        if file.seekable():
            _read_prefix(file.read(_PREFIX.size), os.fstat(file.fileno()).st_size)
            file.seek(0)
        return file.read()


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace a file in one step: a failure or an interrupt leaves the old one whole."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        target.write_bytes(data)  # A device or a pipe must be written to, not replaced.
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
