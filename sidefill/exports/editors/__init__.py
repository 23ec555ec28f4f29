"""An editor for each writable file format."""
