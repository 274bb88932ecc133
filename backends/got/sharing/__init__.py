"""Writers on one bucket: taking in each other's commits, and putting back what a server lost."""
