"""Assess a finished fit: its facts, its issues and its verdict."""
