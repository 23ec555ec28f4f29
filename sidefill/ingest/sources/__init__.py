"""Load a file or an in-memory object as a `RawTable`."""
