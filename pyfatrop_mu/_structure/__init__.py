"""Turns any sparse NLP into stages, from its sparsity alone. Knows nothing of CasADi."""
