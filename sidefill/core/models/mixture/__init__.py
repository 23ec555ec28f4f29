"""Rows as a mixture of normals, for ordinary data frames."""
