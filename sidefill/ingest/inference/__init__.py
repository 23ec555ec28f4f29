"""Infer the options that a `ReadSchema` leaves unset. Each step returns a new schema."""
