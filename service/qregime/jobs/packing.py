"""A cohort as bytes, which is how it waits for its job: a NumPy .npz archive of plain arrays, with a JSON layout.

A job queued by one release may be run by the next, so a change needs a new format number, and a reader for the old.
"""

import io
import json
from typing import Any

import numpy as np

from qregime.regime.base.document import Notice
from qregime.regime.base.errors import QregimeError
from qregime.regime.cohort import Cohort, Course
from qregime.regime.model.parts import Flow
from qregime.regime.spec.fields import Spec
from qregime.tables.flow import dropped_patients

_FORMAT = 2
_GROUPS = ("readings", "covariates", "codes")
_COURSE = ("counted", "read", "eligible")
_OPTIONAL = ("clusters", "weights")


def pack(cohort: Cohort) -> bytes:
    layout = {
        "format": _FORMAT,
        "levels": cohort.levels,
        "dropped": cohort.dropped,
        "notices": [notice.model_dump() for notice in cohort.notices],
        "flow": [each.model_dump() for each in cohort.flow],
        "openness": list(cohort.course.openness),
        **{group: list(getattr(cohort, group)) for group in _GROUPS},
    }
    arrays: dict[str, Any] = {"outcome": cohort.outcome, "rows": cohort.rows}
    arrays["layout"] = np.frombuffer(json.dumps(layout).encode(), dtype=np.uint8)
    arrays |= {
        f"{group}_{at}": array.T for group in _GROUPS for at, array in enumerate(getattr(cohort, group).values())
    }
    arrays |= {name: getattr(cohort.course, name) for name in _COURSE}
    arrays |= {f"openness_{at}": array for at, array in enumerate(cohort.course.openness.values())}
    arrays |= {name: getattr(cohort, name) for name in _OPTIONAL if getattr(cohort, name) is not None}
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpack(content: bytes, spec: Spec) -> Cohort:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        layout = json.loads(archive["layout"].tobytes())
        if layout["format"] > _FORMAT:
            raise QregimeError.at("database_version", "data", "A later release queued this job. Upgrade the workers.")
        arrays = {
            group: {name: archive[f"{group}_{at}"].T for at, name in enumerate(layout[group])} for group in _GROUPS
        }
        notices = [Notice(**notice) for notice in layout["notices"]]
        if layout["format"] == 1:
            course = Course.plain([arrays["codes"][stage.treatment.column] for stage in spec.stages])
            # Format 1 holds the count of those dropped, but neither the warning nor the columns behind it.
            if dropped := layout["dropped"]:
                notices.append(dropped_patients(dropped, dropped + len(archive["rows"]), "values were missing"))
        else:
            openness = {name: archive[f"openness_{at}"] for at, name in enumerate(layout["openness"])}
            course = Course(**{name: archive[name] for name in _COURSE}, openness=openness)
        return Cohort(
            outcome=archive["outcome"],
            readings=arrays["readings"],
            covariates=arrays["covariates"],
            codes=arrays["codes"],
            levels={name: tuple(labels) for name, labels in layout["levels"].items()},
            rows=archive["rows"],
            course=course,
            clusters=archive.get("clusters"),
            weights=archive.get("weights"),
            flow=tuple(Flow(**each) for each in layout.get("flow", ())),
            dropped=layout["dropped"],
            notices=tuple(notices),
        )
