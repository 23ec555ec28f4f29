"""Infer whether Y is long or wide, and the role of each column. Start at `layout.py`."""
