"""Add observations to a stored data set."""
