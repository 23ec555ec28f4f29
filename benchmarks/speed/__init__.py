"""CPU time against other samplers, and wall time."""
