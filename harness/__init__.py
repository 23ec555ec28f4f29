"""Processes, servers and simulated inputs that tests and benchmarks share. It is not shipped."""
