"""`TCGeodesicRefiner`: from logits to costs, and from costs to closed curves."""
