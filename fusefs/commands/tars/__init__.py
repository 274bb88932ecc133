"""Tars as the source and the destination of `copy`."""
