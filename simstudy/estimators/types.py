"""The names that users' estimators import, if they were copied from an earlier `example_estimator`."""

from simstudy.model.fits import Fit
from simstudy.model.sample import MISSING, Sample

__all__ = ["MISSING", "Fit", "Sample"]
