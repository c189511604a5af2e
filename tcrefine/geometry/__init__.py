"""From masks to closed-curve problems, and from solved curves to contours."""
