"""TrackSessions: start, heartbeat and stop records to the ranges in which sessions were open."""
