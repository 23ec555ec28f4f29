"""The compiled sweeps. Only `loader` and `manifest` can be imported: the rest is Cython source."""
