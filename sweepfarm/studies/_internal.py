"""What the packages above use of `studies` besides its public names. None of it is promised."""

import lazy_loader

# The names are listed in the stub beside this file, and each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__package__, __file__)
