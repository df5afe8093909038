"""The SQL in docs/sessions.md pairs records by the same rule."""

import re
from collections import Counter

import pyarrow as pa
import pytest
from hypothesis import given

from tests.support import session_reference as reference
from tests.support.datasets import ROOT

duckdb = pytest.importorskip("duckdb")

QUERY = re.search(r"```sql\n(.*?)```", (ROOT / "docs" / "sessions.md").read_text("utf-8"), re.S)[1]


@given(reference.some_records(ids=(1, 2, 3)), reference.TIMEOUTS)
def test_the_query_gives_the_depths_of_the_rule(rows, timeout):
    def column(name, kind):
        return pa.array([row.get(name) for row in rows], kind)

    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    columns = {
        "id": column("id", pa.int64()),
        "ts": column("at", pa.timestamp("s")),
        "kind": column("kind", pa.string()),
        "customer": column("site", pa.string()),
        "bitrate": column("rate", pa.int64()),
    }
    connection.register("records", pa.table(columns))
    query = QUERY.replace("'2' HOUR", f"'{timeout}' SECOND")
    ranges = connection.sql(f"SELECT customer, bitrate, epoch(began), epoch(ended) FROM ({query})")
    depths = Counter()
    for key, weight, began, ended in ranges.fetchall():
        for cell in range(int(began), int(ended), 60):
            depths[key, cell] += weight
    assert depths == reference.true_depths(rows, timeout, 60)
