"""Sketches to rows of answers."""
