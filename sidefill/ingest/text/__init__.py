"""Parse single cells and names: numbers, dates, labels, headers, genotypes and tags."""
