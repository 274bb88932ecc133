"""Plumbing for every layer of fusefs: error lines, its own folders, passwords and permissions."""
