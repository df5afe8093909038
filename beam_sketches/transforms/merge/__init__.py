"""Adds sketches up, and compares them."""
