"""Linear models of the logarithms of the increments."""

from triangle_glm.models.lognormal.bayes import BayesLogNormal
from triangle_glm.models.lognormal.empirical import EmpiricalBayes
from triangle_glm.models.lognormal.least_squares import LogNormal

__all__ = ["BayesLogNormal", "EmpiricalBayes", "LogNormal"]
