"""`train` and `ablate`: from a folder of labelled data to a tuned model, or to a report."""
