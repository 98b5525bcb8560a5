"""The solver as a plugin of CasADi; native/addons/plugin is its other half."""
