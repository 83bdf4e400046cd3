from ._api.minimize import minimize
from ._engine.status import Status
from ._methods.primal_dual.method import PrimalDual
from ._problem.semi_infinite import SemiInfinite
__version__ = "0.1.0"
