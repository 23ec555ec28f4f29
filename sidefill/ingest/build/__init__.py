"""Apply a `ReadSchema` to tables. Nothing here infers an option."""
