from tcrefine import SegmenterOutput


def refined(segmenter, image, logits, **options):
    """An untrained network finds nothing, so `logits` take the place of its own."""
    own, features, _ = segmenter.run_network(image)
    grid = {"grid": segmenter.grid} if segmenter.refiner.features else {}
    out = segmenter.refiner(logits, image, features=features, **grid, **options)
    return SegmenterOutput(**vars(out), network_logits=own)
