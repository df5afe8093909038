"""The path under which a job's graph holds `ZoneDays`, inside `LocalDays`. Never move this."""

from beam_sketches.model.time.periods import ZoneDays

__all__ = ["ZoneDays"]
