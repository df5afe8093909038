"""Events to sketches."""
