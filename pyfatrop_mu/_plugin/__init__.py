"""The solver as a plugin of CasADi; native/plugin is its other half."""
