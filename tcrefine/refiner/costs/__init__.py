"""From logits and images to costs, in torch."""
