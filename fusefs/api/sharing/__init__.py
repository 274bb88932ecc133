"""Copies of a store in other processes, and the keys that they share with its opener."""
