"""The demo and the gallery. Run each as `python -m examples.<name>`."""
