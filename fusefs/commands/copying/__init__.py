"""What `copy` needs beyond making one tree equal to another."""
