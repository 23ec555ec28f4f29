"""Resolve every `auto` option from the data, before the main run. `pipeline.py` has the order."""
