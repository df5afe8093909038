"""Turns the elements of any engine into checked events. It imports no engine."""
