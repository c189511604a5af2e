"""From an image as stored to logits and features. Nothing here knows a curve."""
