"""Write the reference posteriors of tests/reference, by NumPyro."""
