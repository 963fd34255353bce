"""The model pytrees and their checks. Internal: import the names from `jaxkf`."""
