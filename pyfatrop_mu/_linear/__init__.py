"""The LU and the linear-quadratic solve, as calls of their own."""
