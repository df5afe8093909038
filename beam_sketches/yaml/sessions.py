"""TrackSessions, with plain data for arguments."""

import apache_beam as beam

from beam_sketches.model.time.lengths import read_length
from beam_sketches.transforms.aliases import Collections
from beam_sketches.transforms.io.plain_rows import PlainRows
from beam_sketches.transforms.sessions.track_sessions import TrackSessions
from beam_sketches.yaml import config
from beam_sketches.yaml.transforms import Setting


@beam.ptransform_fn
def track_sessions(
    records: Collections,
    id: Setting,
    time: str,
    timeout: Setting,
    error_handling: Setting = None,
    **options: Setting,
) -> Collections:
    """Turns start, heartbeat and stop records into ranges of time, for BuildSketch alone.

    Args:
        records: Rows.
        id: The field that names a session, or a list of them.
        time: The field with the record's time.
        timeout: How long a record counts if no other follows, such as `2h`.
        error_handling: `output` names an output for bad records, which otherwise fail the job.
        **options: Further keywords of `beam_sketches.TrackSessions`, such as `end` or `key`.

    Returns:
        Batches of events.
    """
    config.check_options(TrackSessions, options)
    errors = config.error_output(error_handling)
    options |= {"id": id, "time": time, "timeout": timeout, "dead_letters": errors is not None}
    for name in options.keys() & {"timeout", "every", "delay"}:
        options[name] = read_length(name, options[name])
    tracked = records | TrackSessions(**options)
    if errors is None:
        return tracked
    return {"good": tracked.accepted, errors: tracked.rejected | "PlainErrors" >> PlainRows()}
