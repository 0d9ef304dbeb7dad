"""The warnings that a fit's intervals and bounds call for."""

from collections.abc import Iterator

import numpy as np

from qcjax.fitting.profile import Profile
from qcjax.fitting.space import Space


def interval_warnings(space: Space, profile: Profile) -> Iterator[str]:
    for i in space.shown:
        name = space.names[i]
        if profile.flat[:, i].any():
            yield f"the data do not determine {name}: other values fit just as well"
        elif profile.open_ended[:, i].all() or np.isinf(profile.ends[:, i]).any():
            yield f"the data do not determine {name}: its interval runs to the end of its range"
        if np.isnan(profile.ends[:, i]).any():
            yield f"an end of the interval of {name} could not be found"


def bound_warnings(space: Space, point: np.ndarray) -> Iterator[str]:
    polytope = space.polytope
    for i in space.shown:
        for side, bound in (("lower", polytope.low[i]), ("upper", polytope.high[i])):
            if abs(point[i] - bound) <= 1e-7 * polytope.scale[i]:
                yield f"{space.names[i]} sits on its {side} bound, {bound:.4g}"
    binding = polytope.rows @ point >= polytope.limits - 1e-9
    for reason in dict.fromkeys(np.array(space.reasons)[binding]):
        held = polytope.rows[binding & (np.array(space.reasons) == reason)].any(axis=0)
        yield f"{', '.join(np.array(space.names)[held])} sit on a bound, as {reason}"
