"""Stored posterior draws. Code outside the core reads them only through `core.predictive`.

`posterior.py` defines the representation, `axis.py` the draws for the rows or the columns, and
`entities.py` the lazy handle to their factors.
"""
