"""Lightning training, and tuning. Nothing else in tcrefine imports Lightning."""

import lazy_loader

# The names in __init__.pyi load on first use, so that tuning needs no Lightning.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
