"""Readings, their labels and their clocks. Internal: import the names from `jaxkf`."""
