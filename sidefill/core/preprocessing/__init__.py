"""Convert a problem to the coordinates and the scale on which the samplers work."""
