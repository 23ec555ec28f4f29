"""Time, memory and fault tolerance of the running service."""
