"""Checks of a model against its data. Internal: import the names from `jaxkf`."""
