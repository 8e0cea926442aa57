"""A cohort as bytes, which is how it waits for its job: a NumPy .npz archive of plain arrays, with a JSON layout.

A job queued by one release may be run by the next, so a change needs a new format number, and a reader for the old.
"""

import io
import json
from typing import Any

import numpy as np

from qregime.regime.base.document import Notice
from qregime.regime.base.errors import QregimeError
from qregime.regime.cohort import Cohort

_FORMAT = 1
_GROUPS = ("readings", "covariates", "codes")


def pack(cohort: Cohort) -> bytes:
    layout = {
        "format": _FORMAT,
        "levels": cohort.levels,
        "dropped": cohort.dropped,
        "notices": [notice.model_dump() for notice in cohort.notices],
        **{group: list(getattr(cohort, group)) for group in _GROUPS},
    }
    arrays: dict[str, Any] = {"outcome": cohort.outcome, "rows": cohort.rows}
    arrays["layout"] = np.frombuffer(json.dumps(layout).encode(), dtype=np.uint8)
    arrays |= {
        f"{group}_{at}": array.T for group in _GROUPS for at, array in enumerate(getattr(cohort, group).values())
    }
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpack(content: bytes) -> Cohort:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        layout = json.loads(archive["layout"].tobytes())
        if layout["format"] != _FORMAT:
            raise QregimeError.at("database_version", "data", "A later release queued this job. Upgrade the workers.")
        return Cohort(
            outcome=archive["outcome"],
            rows=archive["rows"],
            levels={name: tuple(labels) for name, labels in layout["levels"].items()},
            dropped=layout["dropped"],
            notices=tuple(Notice(**notice) for notice in layout["notices"]),
            **{group: {name: archive[f"{group}_{at}"].T for at, name in enumerate(layout[group])} for group in _GROUPS},
        )
