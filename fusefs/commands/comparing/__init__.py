"""What `diff` can show besides a list of paths."""
