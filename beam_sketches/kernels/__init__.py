"""Compiled loops on plain arrays. Nothing here is public."""
