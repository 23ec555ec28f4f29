"""The queries of a designed experiment, which fit a mixed model to one trait."""
