"""The face that a finished fit shows to Python's callers."""
