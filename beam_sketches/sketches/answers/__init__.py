"""The queries that sketches declare, those that follow from range sums, and their results."""
