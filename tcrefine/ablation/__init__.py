"""`ablate`: the method against its controls."""
