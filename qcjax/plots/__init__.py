"""These functions draw results.

Those whose names end in `_figure` return a command's whole figure. Each of the others draws on the
matplotlib axes `ax`, or on new ones, and returns them.
"""

import lazy_loader

# A picture of a sweep does not wait for the imports of a fit, nor the other way round.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
