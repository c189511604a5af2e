"""Labels that annotation tools write as shapes."""
