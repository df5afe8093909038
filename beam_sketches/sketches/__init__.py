"""The sketches, a module each. A sketch's stored `kind` is the name of its module."""
