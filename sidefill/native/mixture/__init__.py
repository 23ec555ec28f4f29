"""The sweep of the mixture. `chain` gives the order of its steps."""
