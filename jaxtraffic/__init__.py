"""From a detector file to a physical model of a road: multi-population kinetic traffic in JAX."""

import lazy_loader

# The public names are listed in __init__.pyi and load on first use, so that the command can
# print its help, or convert a file, without waiting for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
