"""The interface that every optimizer implements."""

from abc import ABC, abstractmethod

from sklearn.base import BaseEstimator

from wgtcsp.optimize._problem import Problem


class Optimizer(BaseEstimator, ABC):
    """Base class of the optimizers; subclass it to plug in your own.

    As in scikit-learn, the constructor only stores its arguments, so that ``get_params``, ``set_params``,
    ``clone`` and ``GridSearchCV`` work. The state of a run belongs in local variables of :meth:`search`.

    Examples
    --------
    >>> class RandomSearch(Optimizer):
    ...     def search(self, problem):
    ...         while True:
    ...             problem.evaluate(problem.sample(50))
    """

    @abstractmethod
    def search(self, problem: Problem) -> None:
        """Pass points to ``problem.evaluate``, which ends the search when the budget is spent.

        Returning ends it sooner. Draw random numbers from ``problem.rng`` only.

        Parameters
        ----------
        problem : Problem
            The function, its box and the budget.
        """
