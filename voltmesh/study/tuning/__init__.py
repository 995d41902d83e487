"""The baseline `tuned-curves`: local volt-var and volt-watt curves, tuned for one scenario."""

from voltmesh.study.tuning.curves import TUNED_CURVES, Tuned, is_tuned, untuned, with_curves
from voltmesh.study.tuning.search import tune

__all__ = ["TUNED_CURVES", "Tuned", "is_tuned", "tune", "untuned", "with_curves"]
