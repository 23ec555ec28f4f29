"""The models, and the priors and moves that they share."""
