"""A namespace of a running instance."""
