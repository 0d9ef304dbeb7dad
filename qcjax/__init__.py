"""The evolution of queen control, worker resistance and worker sterility.

The examples in the docstrings assume `import numpy as np` and `import qcjax as qc`.

Importing qcjax turns on JAX's 64-bit floats for the whole process. The export list is in
`__init__.pyi`. Names load on first use, so that `qcjax --help` does not wait for JAX.
"""

import os
import sys

import lazy_loader

__version__ = "0.2.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
