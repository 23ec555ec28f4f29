"""Benchmarks of sidefill. `python -m benchmarks --help` lists them."""
