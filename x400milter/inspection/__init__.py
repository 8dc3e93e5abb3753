"""Shows what is in a P1 or MULE file."""
