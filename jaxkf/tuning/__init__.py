"""Fitting and sweeping. Internal: import the names from `jaxkf`."""
