"""Datasets as arrays in Python, with no mount."""
