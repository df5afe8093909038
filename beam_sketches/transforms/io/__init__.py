"""Files of events in, and sketches and plain rows out."""
