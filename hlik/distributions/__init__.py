"""The distributions that a random intercept can have beside the normal."""

from hlik.distributions.base import Distribution
from hlik.distributions.beta import Beta
from hlik.distributions.gamma import Gamma
from hlik.distributions.student_t import StudentT

NORMAL = "normal"
DISTRIBUTIONS: dict[str, Distribution] = {"gamma": Gamma(), "beta": Beta(), "student_t": StudentT()}
