"""The commands that take data from one place to another."""
