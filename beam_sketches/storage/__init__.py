"""Stored sketches, in files, folders and tables, on a local disk or any of Beam's file systems."""
