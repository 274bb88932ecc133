"""Taking paths out of every root of a store, for good."""
