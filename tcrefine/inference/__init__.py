"""The one path from an image to its result. Start reading at `predicting.py`."""
