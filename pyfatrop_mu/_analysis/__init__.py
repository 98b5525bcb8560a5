"""Comparisons, structure reports, benchmarks and the study, with their plots."""
