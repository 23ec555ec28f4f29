"""The query `effects`: covariates' effects, fractions of variance and heritability."""
