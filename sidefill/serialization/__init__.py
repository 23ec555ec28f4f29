"""The stored form of data sets and fits. Every stored key is spelled out in this package."""
