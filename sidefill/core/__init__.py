"""Models, samplers and diagnostics: numpy and scipy, and no I/O."""
