"""Run a fit in this process, with option checks, timing, checkpoints and warm starts."""
