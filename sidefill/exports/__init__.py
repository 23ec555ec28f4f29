"""Export results as CSV and netCDF, and write imputations into the user's frame or file."""
