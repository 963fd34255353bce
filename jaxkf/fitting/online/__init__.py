"""`adapt`: parameters that are learned reading by reading, by recursive maximum likelihood."""
