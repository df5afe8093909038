"""The private names of Beam's that the transforms use, and what a safe local run needs.

A new release of Beam can break these in silence, so each part has a test against Beam.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import grpc
from apache_beam.internal import pickler
from apache_beam.transforms.core import Windowing

LOCAL_RUNNER = "apache_beam.runners.portability.fn_api_runner.fn_runner.FnApiRunner"
"""The local runner that downloads nothing. Older releases do not know its short name."""

LOCAL_STREAM_RUNNER = "apache_beam.runners.direct.direct_runner.BundleBasedDirectRunner"
"""The local runner that has TestStream."""

_NOTE_PREFIX = "_beam_sketches_"


def with_strategy(fresh: beam.PCollection, windowing: Windowing) -> beam.PCollection:
    """Change a newly made PCollection's strategy and leave its elements in their windows.

    WindowInto would assign windows again, which multiplies sliding ones and shortens sessions.
    Beam's own Reshuffle restores a strategy in this way.
    """
    fresh._windowing = windowing
    return fresh


def set_note(pcoll: beam.PCollection | beam.Pipeline, name: str, value: object) -> None:
    """Leave a note on a PCollection for later steps to read while the graph is built."""
    setattr(pcoll, _NOTE_PREFIX + name, value)


def get_note(pcoll: beam.PCollection | beam.Pipeline, name: str) -> Any:
    """The note that was left on this very PCollection, or None."""
    return getattr(pcoll, _NOTE_PREFIX + name, None)


def pickle_like_code(value: object) -> bytes:
    """Pickle as Beam pickles a pipeline's code, so that a class from `__main__` travels too."""
    return bytes(pickler.dumps(value))


def unpickle_like_code(data: bytes) -> Any:
    """Undo `pickle_like_code`, for bytes that the same pipeline made."""
    return pickler.loads(data)


class ClassByValue:
    """Unpickles as a class that no name leads to, such as dill's copy of one."""

    def __init__(self, cls: type) -> None:
        self._cls = cls

    def __reduce__(self) -> tuple[Any, ...]:
        return _class_from, (_pickled_class(self._cls),)


@functools.lru_cache(maxsize=64)
def _pickled_class(cls: type) -> bytes:
    return pickle_like_code(cls)


@functools.lru_cache(maxsize=64)
def _class_from(data: bytes) -> Any:
    """Pickles name this function: never move it."""
    return unpickle_like_code(data)


@contextlib.contextmanager
def loopback_servers() -> Iterator[None]:
    """Bind the gRPC servers that start inside this block to loopback.

    FnApiRunner talks to its worker processes through unauthenticated servers on every interface,
    and has no option against it.
    """
    make_server = grpc.server

    def make_local_server(*args: Any, **kwargs: Any) -> Any:
        server = make_server(*args, **kwargs)
        listen = server.add_insecure_port
        server.add_insecure_port = lambda address: listen(address.replace("[::]", "localhost"))
        return server

    grpc.server = make_local_server
    try:
        yield
    finally:
        grpc.server = make_server
