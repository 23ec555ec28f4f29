"""Queries on a stored fit: matrices, predictions, rankings, contrasts, effects and imputations."""
