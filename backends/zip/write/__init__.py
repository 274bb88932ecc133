"""Committing to an archive in place."""
