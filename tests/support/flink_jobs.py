"""Starts real Flink jobs, watches them, and kills one of their workers."""

import base64
import contextlib
import functools
import json
import os
import signal
import sys
import time
import urllib.request
from collections import defaultdict
from pathlib import Path

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from pyflink.common import Configuration, JobStatus
from pyflink.datastream import StreamExecutionEnvironment
from pyflink.java_gateway import get_gateway

import beam_sketches as bs
from pipelines.kafka import feed
from pipelines.kafka.broker import FLINK_CONNECTOR, free_ports

PATIENCE = 600
"""Seconds to wait for anything. An idle machine needs a few."""

TEMPLATE = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 46_000)), size=1280, seed=3)
"""So small that the busiest carriers' weeks go to counters, while the others stay exact."""
COLUMNS = {"lo": "start", "hi": "end"}
WEEK_MS = 7 * 86_400_000

flights = functools.cache(feed.read_flights)


def expected_weeks(key, offset_ms=0):
    """The plain library's sketch for each key and week."""
    groups = defaultdict(list)
    for flight in flights():
        departure = 1000 * (feed.NEW_YEAR + 60 * flight["start"])
        groups[flight[key], departure - (departure - offset_ms) % WEEK_MS].append(flight)
    return {group: sketch_of(rows) for group, rows in groups.items()}


def sketch_of(rows, template=TEMPLATE):
    return template.empty_copy().update(bs.Columns(**COLUMNS).boxes(rows))


def from_base64(text):
    return bs.from_bytes(base64.b64decode(text))


def written(folder):
    """The JSON lines that a file sink has committed."""
    return [
        json.loads(line)
        for path in Path(folder).rglob("part-*")
        for line in path.read_text().splitlines()
    ]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the job is stuck"
        time.sleep(0.2)


def count_records(committed):
    """The records that a group has committed, or None while its coordinator is still starting."""
    starting = (
        KafkaError.NOT_COORDINATOR,
        KafkaError.COORDINATOR_NOT_AVAILABLE,
        KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    )
    try:
        return sum(max(partition.offset, 0) for partition in committed())
    except KafkaException as error:
        if error.args[0].code() not in starting:
            raise
        return None


def die_once(marker):
    """Kill this worker process, unless one has died here already."""
    if not marker.exists():
        marker.write_text(str(os.getpid()))
        os.kill(os.getpid(), signal.SIGKILL)


def environment(parallelism=2, **settings):
    configuration = Configuration()
    defaults = {"rest.bind-address": "127.0.0.1", "heartbeat.timeout": 1000 * PATIENCE}
    for name, value in (defaults | settings).items():
        configuration.set_string(name, str(value))
    env = StreamExecutionEnvironment.get_execution_environment(configuration)
    env.set_python_executable(sys.executable)
    return env.set_parallelism(parallelism)


class KafkaJob:
    """A job that reads `topic`, takes a checkpoint each second, and may restart once."""

    def __init__(self, topic, folder, parallelism=2, **settings):
        self.topic, (self._port,) = topic, free_ports(1)
        settings |= {
            "rest.bind-port": self._port,
            # Otherwise `report` could answer from a cache.
            "web.refresh-interval": 1,
            "execution.checkpointing.interval": "1 s",
            "execution.checkpointing.dir": (folder / "checkpoints").as_uri(),
            "restart-strategy.type": "fixed-delay",
            "restart-strategy.fixed-delay.attempts": 1,
        }
        self.env = environment(parallelism, **settings)
        self.env.add_jars(FLINK_CONNECTOR.as_uri())

    def flights_table(self):
        return f"""
            CREATE TABLE flights (
              `start` BIGINT, `end` BIGINT, origin STRING, fatal BOOLEAN,
              departure TIMESTAMP_LTZ(3) METADATA FROM 'timestamp',
              WATERMARK FOR departure AS departure - INTERVAL '1' SECOND
            ) WITH (
              'connector' = 'kafka', 'properties.bootstrap.servers' = '{self.topic.broker}',
              'topic' = '{self.topic.name}', 'properties.group.id' = '{self.topic.name}',
              'scan.startup.mode' = 'earliest-offset',
              'format' = 'json', 'json.ignore-parse-errors' = 'true')"""

    @contextlib.contextmanager
    def running(self, client):
        self.client = client
        try:
            yield
        finally:
            if not self._has_ended():
                client.cancel().result()

    def _has_ended(self):
        try:
            status = self.client.get_job_status().result()
        except Exception:  # A local cluster goes down with its job.
            return True
        return status in (JobStatus.FAILED, JobStatus.FINISHED, JobStatus.CANCELED)

    def wait_until(self, condition):
        wait_until(lambda: condition() or self._has_ended())
        if self._has_ended():
            self.client.get_job_execution_result().result()  # Raises the job's own error.
            raise AssertionError("the job ended early")

    def report(self, path=""):
        """What Flink's REST interface says of the job."""
        url = f"http://127.0.0.1:{self._port}/jobs/{self.client.get_job_id()}{path}"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(url, timeout=PATIENCE) as reply:
            return json.load(reply)

    def stop_with_savepoint(self, folder):
        # PyFlink 2.3's own method leaves out the format, which Java requires.
        canonical = get_gateway().jvm.org.apache.flink.core.execution.SavepointFormatType.CANONICAL
        path = self.client._j_job_client.stopWithSavepoint(False, str(folder), canonical).get()
        self.client.get_job_execution_result().result()
        return path

    def checkpoint_and_forget(self):
        """Wait for a checkpoint of all that was sent, and then delete those records from Kafka.

        From then on they exist only in Flink's state, so no replay can bring them back.
        """
        topic = self.topic
        partitions = [TopicPartition(topic.name, number) for number in range(feed.PARTITIONS)]
        consumer = Consumer({"bootstrap.servers": topic.broker, "group.id": topic.name})
        with contextlib.closing(consumer):
            # Flink commits offsets to Kafka once their checkpoint is complete.
            committed = functools.partial(consumer.committed, partitions, PATIENCE)
            self.wait_until(lambda: count_records(committed) == topic.sent)
            for deleted in topic.admin.delete_records(committed()).values():
                deleted.result()
            marks = [consumer.get_watermark_offsets(p, PATIENCE) for p in partitions]
        assert all(first == end > 0 for first, end in marks)


def with_fatal_flight(rows, position):
    """Records of these flights, of which one bears the mark that kills a worker."""
    rows = [*rows[:position], rows[position] | {"fatal": True}, *rows[position + 1 :]]
    return map(feed.as_record, rows)
