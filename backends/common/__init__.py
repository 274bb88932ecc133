"""Plumbing that knows no format: caches, locks, syncs, paths and remote objects."""
