"""The searches that move all the parameters, a step at a time."""
