"""Linear models of the logs of the increments: by least squares, Bayes and empirical Bayes."""

from triangle_glm.models.lognormal.bayes import BayesLogNormal
from triangle_glm.models.lognormal.empirical_bayes import EmpiricalBayes
from triangle_glm.models.lognormal.ols import LogNormal

__all__ = ["BayesLogNormal", "EmpiricalBayes", "LogNormal"]
