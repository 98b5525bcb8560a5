"""Turns CasADi functions into a sparse NLP whose repeated parts share one native kernel."""
