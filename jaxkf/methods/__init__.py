"""The filters, one to a file. Internal: import the names from `jaxkf`."""
