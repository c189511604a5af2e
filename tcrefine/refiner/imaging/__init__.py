"""Filters and colour statistics in torch, which the correction and the costs share."""
