"""The sweep of the latent model. `chain` gives the order of its steps."""
