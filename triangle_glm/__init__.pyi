# Written by `python -m tests.test_api`.
# ruff: noqa: I001
# fmt: off
from triangle_glm import datasets as datasets
from triangle_glm import extending as extending
from triangle_glm.errors import DataError as DataError
from triangle_glm.errors import ModelError as ModelError
from triangle_glm.errors import TriangleError as TriangleError
from triangle_glm.errors import TriangleWarning as TriangleWarning
from triangle_glm.evaluation.autoregression import lattice_autoregression as lattice_autoregression
from triangle_glm.evaluation.backtesting import backtest as backtest
from triangle_glm.evaluation.comparison import compare as compare
from triangle_glm.models.base import Model as Model
from triangle_glm.models.base import Results as Results
from triangle_glm.models.claims import ClaimsModel as ClaimsModel
from triangle_glm.models.claims import MarkovModel as MarkovModel
from triangle_glm.models.credibility import Benktander as Benktander
from triangle_glm.models.credibility import BornhuetterFerguson as BornhuetterFerguson
from triangle_glm.models.credibility import BuhlmannStraub as BuhlmannStraub
from triangle_glm.models.credibility import CapeCod as CapeCod
from triangle_glm.models.credibility import Credibility as Credibility
from triangle_glm.models.credibility import HesselagerWitting as HesselagerWitting
from triangle_glm.models.credibility import PoissonGamma as PoissonGamma
from triangle_glm.models.credibility import RandomWalkCredibility as RandomWalkCredibility
from triangle_glm.models.glm import ContingencyTable as ContingencyTable
from triangle_glm.models.glm import GLM as GLM
from triangle_glm.models.link_ratio import Hertig as Hertig
from triangle_glm.models.link_ratio import Mack as Mack
from triangle_glm.models.lognormal import BayesLogNormal as BayesLogNormal
from triangle_glm.models.lognormal import EmpiricalBayes as EmpiricalBayes
from triangle_glm.models.lognormal import LogNormal as LogNormal
from triangle_glm.models.spec import from_spec as from_spec
from triangle_glm.models.statespace.chain_ladder import KalmanChainLadder as KalmanChainLadder
from triangle_glm.models.statespace.hoerl import KalmanHoerl as KalmanHoerl
from triangle_glm.models.statespace.lattice import KalmanLattice as KalmanLattice
from triangle_glm.models.statespace.link_ratio import KalmanLinkRatio as KalmanLinkRatio
from triangle_glm.patterns import Pattern as Pattern
from triangle_glm.portfolio import Portfolio as Portfolio
from triangle_glm.readers import read_segment as read_segment
from triangle_glm.readers import read_triangle as read_triangle
from triangle_glm.reserves import Reserve as Reserve
from triangle_glm.reserves import ReserveSample as ReserveSample
from triangle_glm.triangles import Triangle as Triangle
from triangle_glm.triangles.claims import Claims as Claims
from triangle_glm.triangles.segment import Segment as Segment

__version__: str
