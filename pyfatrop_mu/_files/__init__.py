"""Stored files. Nothing here knows of the solver."""
