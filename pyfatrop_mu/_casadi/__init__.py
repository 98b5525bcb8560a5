"""Every reading of what CasADi does not publish. A reader that is in doubt says so."""
