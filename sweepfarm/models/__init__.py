"""One module per model: parameters, prices and paths.

Importing this package loads no compiler: each model imports its kernels when first used.
"""

from sweepfarm.models._model import Model, model_class, parameter
from sweepfarm.models._options import Options

__all__ = [
    "Model",
    "Options",
    "model_class",
    "parameter",
]
