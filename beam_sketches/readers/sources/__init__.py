"""Finds the files that a path names, and opens them."""
