"""The earlier names of modules, which pickles of earlier releases still use."""

import sys

from torch_semiriem._geometry import base
from torch_semiriem._geometry.quadric import chart
from torch_semiriem._numerics import point_function

_MOVED = {
    # cloudpickle stores a user's subclass whole, and names its base class.
    "manifolds.base": base,
    "manifolds.point_function": point_function,
    "manifolds.quadric_chart": chart,
}

for _old, _new in _MOVED.items():
    sys.modules[f"{__package__}.{_old}"] = _new
