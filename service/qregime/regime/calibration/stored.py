"""The laws of a stored regime."""

from qregime.regime.calibration.joint.filtering import JointLaw, Transition
from qregime.regime.calibration.law import Law
from qregime.regime.calibration.predictor import MomentLaw
from qregime.regime.model.stored import FittedRegime


def laws_of(regime: FittedRegime) -> list[Law | None]:
    """For each stage; None where it calibrates nothing."""
    laws: list[Law | None] = []
    transitions: list[Transition] = []
    for design, stored in zip(regime.designs, (stage.calibration for stage in regime.stages), strict=True):
        if stored and stored.joint:
            transitions.append(
                Transition.of(design, stored, stored.joint, sum(len(each.centre) for each in transitions))
            )
            laws.append(JointLaw(design, tuple(transitions)))
        else:
            laws.append(MomentLaw.of(design, stored) if stored else None)
    return laws
