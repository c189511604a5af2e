"""Counting a mask's parts, by scikit-image's topology."""

from skimage.measure import euler_number, label


def count_pieces(mask):
    """Pieces and holes together. The Euler number is the one less the other."""
    return 2 * int(label(mask, connectivity=2).max()) - int(euler_number(mask, connectivity=2))
