"""The posterior of the parameters, and the estimates that carry its uncertainty."""
