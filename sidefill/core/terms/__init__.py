"""Additive terms of an observation beyond the low-rank signal, and their designs."""
