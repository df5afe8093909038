import io
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.cli import main
from beam_sketches.model.placement import Placement
from beam_sketches.readers.events import read_batches
from beam_sketches.readers.formats.detection import open_table
from beam_sketches.readers.sources import streams


def parquet(table, **options):
    pq.write_table(pa.table(table), file := io.BytesIO(), **options)
    return file.getvalue()


def write_files(contents):
    """Write each text or bytes at its path, with any folders that it needs."""
    for name, content in contents.items():
        (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)


class Read(NamedTuple):
    events: list
    """(*keys, *lo, *hi, weight), with corners in cells."""
    bad: list


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Reads bytes or text as a file, without Beam, perhaps in tiny blocks and pieces."""
    folder = tmp_path_factory.mktemp("read")

    def read(content, domain, columns, name="f.csv", *, block=2**21, piece=2**30, **options):
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        plan = bs.ReadBoxes(path, domain, columns, **options)._plan
        layout, found = plan.layout, Read([], [])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(streams, "BLOCK_BYTES", block)
            table = open_table(streams.Source(str(path), name), plan.options, layout.names)
            for part in table.pieces(piece) if table else ():
                for batch in read_batches(table, layout, plan.limits, part):
                    placed = Placement(batch.domain, batch.boxes, clip=plan.limits.clip)
                    lo, hi, weight = placed.checked().boxes
                    keys = [
                        np.array(texts.to_pylist(), object)[at]
                        for texts, at in map(batch.label, layout.labels)
                    ]
                    parts = (*keys, *lo.T, *hi.T, weight)
                    found.events.extend(zip(*(part.tolist() for part in parts), strict=True))
                    found.bad.extend(batch.bad_rows)
        return found

    return read


class Command:
    """Runs the command in this process. A string is split at spaces; a list is kept as it is."""

    def __init__(self, capsys):
        self._capsys = capsys

    def status(self, *parts):
        words = [
            p.split() if isinstance(p, str) else p if isinstance(p, list) else [p] for p in parts
        ]
        status = main([str(word) for group in words for word in group])
        self.out, self.err = self._capsys.readouterr()
        return status

    def __call__(self, *parts):
        assert self.status(*parts) == 0, self.err
        return self.out

    def rows(self, *parts):
        return json.loads(self(*parts, "-f json"))

    def sums(self, path, *boxes):
        """The range sums of boxes, for each member of a family in turn."""
        flags = [word for box in boxes for word in ("--range-sum", box)]
        return [round(row["value"], 6) for row in self.rows("query", path, flags)]

    def fails(self, *parts):
        assert self.status(*parts) in (1, 2)
        assert self.err.count("\n") == 1, self.err
        assert "TRACEBACK" not in self.err
        return self.err


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)
