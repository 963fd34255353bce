"""Matrix equations, regulators and closed loops. Internal: import the names from `jaxkf`."""
