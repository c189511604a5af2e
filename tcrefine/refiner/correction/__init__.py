"""From logits and an image to better logits: most errors are whole parts, which no band reaches."""
