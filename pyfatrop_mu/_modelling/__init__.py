"""The ways to write a problem. CasADi is imported only by those that need it."""
