"""Reads numbers, times and lengths as people and tools write them."""
