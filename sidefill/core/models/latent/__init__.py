"""The `latent` model, Y = UVᵀ + E, whose factors are covariates plus random effects."""
