"""Bringing one store's branches and snapshots to another."""
