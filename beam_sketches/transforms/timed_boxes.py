"""The path under which Beam's fallback coder writes `TimedBoxes`. Never move this."""

from beam_sketches.intake.event_times import TimedBoxes

__all__ = ["TimedBoxes"]
