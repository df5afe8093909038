"""Exact answers from the events that a sketch still holds."""
