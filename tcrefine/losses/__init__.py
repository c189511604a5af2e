"""`GeodesicLoss` and its parts."""
