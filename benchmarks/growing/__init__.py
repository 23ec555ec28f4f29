"""The gain from choosing new measurements, and from incremental updates."""
