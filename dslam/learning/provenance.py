"""Where each parameter's value came from."""

import numpy as np

from dslam.learning.space import values_of
from dslam.model.params import Params

ASSUMED, GIVEN, INHERITED = "assumed", "given by the user", "as in the start, whose provenance tells more"


def sources(start: Params, learned: Params, how: str) -> dict[str, str]:
    """By parameter: `how` for what has changed since `start`, and else what its provenance says."""
    usual, before, found = values_of(Params()), values_of(start), {}
    for name, value in values_of(learned).items():
        given = INHERITED if start.provenance else GIVEN
        unknown = ASSUMED if np.array_equal(before[name], usual.get(name, ())) else given
        earlier = start.provenance.get("sources", {}).get(name, unknown)
        changed = np.flatnonzero((value != before[name]).any(tuple(range(1, value.ndim))))
        if len(changed) in (0, len(np.atleast_1d(value))):
            found[name] = how if len(changed) else earlier
        else:
            some = f"entries {', '.join(map(str, changed))}: {how}; else "
            found[name] = some + earlier.removeprefix(some)
    return found
