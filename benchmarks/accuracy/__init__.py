"""Prediction error of default fits, compared with other packages."""
