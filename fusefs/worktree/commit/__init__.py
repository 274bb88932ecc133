"""Taking the working tree's changes to the store."""
