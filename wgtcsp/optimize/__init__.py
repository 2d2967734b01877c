"""Box-bounded global minimizers behind one function, :func:`minimize`."""

from wgtcsp.optimize._adam import Adam
from wgtcsp.optimize._cma import CMAES
from wgtcsp.optimize._driver import minimize
from wgtcsp.optimize._methods import METHODS, resolve
from wgtcsp.optimize._optimizer import Optimizer
from wgtcsp.optimize._problem import Problem

# The public names. The other imports above are for the layers that build on this one.
__all__ = ["CMAES", "METHODS", "Optimizer", "Problem", "minimize"]
