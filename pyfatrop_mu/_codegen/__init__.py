"""Writes C++ for kernels, compiles it, and keeps the libraries in a cache."""
