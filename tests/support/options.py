"""Options for tests that are not about model selection, which takes most of a small fit's time."""

GAUSSIAN = {"family": "gaussian", "column_scales": "shared"}
LATENT_GAUSSIAN = GAUSSIAN | {"model": "latent"}
