"""Dead letters, and the counters that every transform reading events reports."""

from typing import NamedTuple

from apache_beam.metrics import Metrics

from beam_sketches.intake.outcomes import Rejected
from beam_sketches.transforms.aliases import Collections

__all__ = ["Rejected"]  # Elements name it by this path.

NAMESPACE = "beam_sketches"
REJECTED_TAG = "rejected"

ACCEPTED = Metrics.counter(NAMESPACE, "accepted_events")
CLIPPED = Metrics.counter(NAMESPACE, "clipped_events")
REJECTED = Metrics.counter(NAMESPACE, "rejected_events")
LATE = Metrics.counter(NAMESPACE, "late_pieces")


class Outputs(NamedTuple):
    """What a transform returns with `dead_letters=True`: its usual output, and the dead letters."""

    accepted: Collections
    rejected: Collections
