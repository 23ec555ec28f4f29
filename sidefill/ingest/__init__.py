"""Read users' tables into a `Dataset`. Start at `pipeline.py`."""
