"""Rows and columns that a request adds to a fit, with their covariates and observed values."""
