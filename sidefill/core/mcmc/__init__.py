"""Running the chains of any model, and assessing their convergence."""
