"""Calibration of intervals, posterior probabilities and verdicts."""
