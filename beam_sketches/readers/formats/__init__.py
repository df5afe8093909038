"""A table of named columns from each file format."""
