"""The time loop and the methods it runs. Internal: import the names from `jaxkf`."""
