"""Applying a rescue folder to the store that could not take its changes."""
