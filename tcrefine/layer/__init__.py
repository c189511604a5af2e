"""The autograd function and the modules."""
