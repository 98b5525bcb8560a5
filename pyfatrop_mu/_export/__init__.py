"""Writes a solver as source that builds on its own."""
