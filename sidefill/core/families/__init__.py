"""Likelihood families: the map from a latent Gaussian value to a value of Y, and back."""
