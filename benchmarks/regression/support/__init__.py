"""Environments, and the cases that run in them.

The case modules run against any revision of sidefill, so they use only its stable interfaces.
"""
