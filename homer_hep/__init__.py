"""Learn the Lund string fragmentation function from data, and reweight PYTHIA samples with it.

The public names are listed in `__init__.pyi`. Each loads its module when it is first used, so that importing the
package is quick.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

from homer_hep.io.cache import find_room_for_kernels as _find_room_for_kernels

_find_room_for_kernels()

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
