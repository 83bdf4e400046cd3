from ._api.minimize import minimize
from ._engine.status import Status
from ._methods.primal_dual.method import PrimalDual
from ._problem.semi_infinite import SemiInfinite
from ._methods.phr import PHR
from ._methods.generalized_quadratic import GeneralizedQuadratic
from ._methods.piecewise_ncp import PiecewiseNCP
from ._methods.pattern_search_ncp import PatternSearchNCP
from ._methods.smoothed_sip import SmoothedSIP
from ._methods.regularized_newton import RegularizedNewton
from ._inner.lbfgs import LBFGS
from ._inner.newton_cg import NewtonCG
from ._inner.pattern_search import PatternSearch
__version__ = "0.1.0"
from ._api.multistart import multistart
from ._api.sweep import sweep
