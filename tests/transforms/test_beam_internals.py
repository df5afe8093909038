import argparse
import ipaddress
import socket
import struct
from pathlib import Path

import apache_beam as beam
import grpc
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from beam_sketches.cli.build import beam_patches
from beam_sketches.transforms import beam_internals


@pytest.mark.parametrize("name", [beam_internals.LOCAL_RUNNER, beam_internals.LOCAL_STREAM_RUNNER])
def test_the_local_runners_have_these_names(name):
    with beam.Pipeline(options=PipelineOptions([f"--runner={name}"])) as p:
        assert type(p.runner).__name__ == name.rpartition(".")[2]
        assert_that(p | beam.Create([1]), equal_to([1]))


def test_a_new_strategy_is_kept_and_assigns_no_windows(pipeline):
    def with_end(_, window=beam.DoFn.WindowParam):
        return float(window.end)

    with pipeline() as p:
        timed = p | beam.Create([5]) | beam.Map(lambda at: TimestampedValue(at, at))
        fresh = timed | beam.WindowInto(FixedWindows(10)) | beam.Map(int)
        ends = beam_internals.with_strategy(fresh, Windowing(FixedWindows(60))) | beam.Map(with_end)
        assert ends.windowing.windowfn == FixedWindows(60)
        assert_that(ends, equal_to([10]))


def test_a_note_outlives_the_composite_that_left_it_and_stays_on_one_collection(pipeline):
    @beam.ptransform_fn
    def noting(pcoll):
        beam_internals.set_note(noted := pcoll | beam.Map(str), "colour", "red")
        return noted

    noted = pipeline() | beam.Create([1]) | noting()
    assert beam_internals.get_note(noted, "colour") == "red"
    assert beam_internals.get_note(noted, "size") is None
    assert beam_internals.get_note(noted | beam.Map(len), "colour") is None


def test_a_class_with_no_importable_name_is_pickled():
    class Local:
        number = 7

    assert beam_internals.unpickle_like_code(beam_internals.pickle_like_code(Local())).number == 7


def test_beams_flags_are_known_and_checked():
    flags, parser = beam_patches.beam_flags(), beam_patches.beam_flag_parser()
    assert (flags["--runner"], flags["--streaming"]) == (True, False)
    known, unknown = parser.parse_known_args(["--direct_num_workers=2", "--stream"])
    assert (known.direct_num_workers, unknown) == (2, ["--stream"])
    with pytest.raises(argparse.ArgumentError, match="direct_num_workers"):
        parser.parse_known_args(["--direct_num_workers=two"])


def listening_addresses(port):
    """Where the kernel says that a port is open."""
    for table in filter(Path.exists, map(Path, ("/proc/net/tcp", "/proc/net/tcp6"))):
        for line in table.read_text().splitlines()[1:]:
            _, local, _, state, *_ = line.split()
            words, _, hex_port = local.partition(":")
            if state == "0A" and int(hex_port, 16) == port:
                parts = (int(words[at : at + 8], 16) for at in range(0, len(words), 8))
                address = ipaddress.ip_address(b"".join(struct.pack("=I", part) for part in parts))
                yield getattr(address, "ipv4_mapped", None) or address


@pytest.mark.skipif(not Path("/proc/net/tcp").exists(), reason="reads Linux's table of sockets")
def test_the_local_runners_servers_listen_on_loopback_only():
    from apache_beam.runners.portability.fn_api_runner import worker_handlers

    unpatched = grpc.server
    with beam_internals.loopback_servers():
        server = worker_handlers.GrpcServer(worker_handlers.StateServicer(), None, None)
    try:
        for port in (server.control_port, server.data_port, server.state_port, server.logging_port):
            addresses = list(listening_addresses(port))
            assert addresses
            assert all(address.is_loopback for address in addresses)
            socket.create_connection(("localhost", port), timeout=10).close()
    finally:
        server.close()
    assert grpc.server is unpatched
