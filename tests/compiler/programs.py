"""Seeded random programs of JAX's primitives, with their parameters and dtypes.

The inputs are small multiples of 1/2, so sums and short products are exact, and every back end must
take the same branches. A result that may be rounded is compared, but feeds nothing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

KINDS = {
    "b": ["bool"],
    "i": ["int32", "int32", "int64", "int8"],
    "u": ["uint32", "uint32", "uint64", "uint8"],
    "f": ["float32", "float64"] * 4 + ["float16", "bfloat16"],
    "c": ["complex64"],
}
ANY, REAL, NUMBER, INEXACT = "fffffbiiuc", "fffffbiiu", "fffffiiuc", "fffffffc"
MODES = ["clip", "fill", "drop"]
MOST_FACTORS = 3  # inputs in a product, which then has at most 12 bits
DRAWS = []


def draws(function):
    DRAWS.append(function)
    return function


def kind_of(dtype):
    return "f" if jnp.issubdtype(dtype, jnp.floating) else np.dtype(dtype).kind


class Program:
    """A function of arrays of its `types`. `steps` are some of `DRAWS`, made alike at each call."""

    def __init__(self, seed, steps):
        self.seed, self.steps, self.given, self.types = seed, steps, None, []
        jax.eval_shape(lambda: self._run())

    def __call__(self, *inputs):
        self.given = iter(inputs)
        return self._run()

    def inputs(self, lanes, finite=False):
        random = np.random.default_rng([self.seed, 1])
        return [numbers(random, (*a.shape, lanes), a.dtype, finite) for a in self.types]

    def _run(self):
        self.random, self.pool, results = np.random.default_rng(self.seed), [], []
        for step in self.steps:
            self.factors, self.is_exact = [0], True
            self.combine = max
            found = jax.tree.leaves(step(self))
            factors = self.combine(self.factors)
            for each in found if self.is_exact and factors <= MOST_FACTORS else ():
                if each.dtype not in (jnp.float16, jnp.bfloat16):
                    self.pool.append((each, factors))
            results += found
        return results

    def choice(self, options):
        options = options.split() if isinstance(options, str) and " " in options else options
        return options[self.random.integers(len(options))]

    def integer(self, low, high):
        return int(self.random.integers(low, high + 1))

    def flag(self):
        return self.choice([False, True])

    def dtype(self, kinds):
        return jax.dtypes.canonicalize_dtype(jnp.dtype(self.choice(KINDS[self.choice(kinds)])))

    def shape(self, least_rank=0, least_size=0):
        sizes = [size for size in [0, *[1, 2, 2, 3, 3, 4] * 3] if size >= least_size]
        shape = [self.choice(sizes) for _ in range(self.integer(least_rank, 3))]
        if shape and self.integer(0, 3) == 0:  # an axis of more than one vector register
            shape[self.integer(0, len(shape) - 1)] = self.integer(8, 11)
        return tuple(shape)

    def axes(self, a):
        return tuple(axis for axis in range(a.ndim) if self.flag())

    def axis(self, a):
        return self.integer(0, a.ndim - 1)

    def order(self, count):
        return tuple(map(int, self.random.permutation(count)))

    def some(self, kinds=ANY, least_rank=0, least_size=0):
        return self.array(self.shape(least_rank, least_size), self.dtype(kinds))

    def like(self, a):
        """Of a's shape, or a scalar, as an entrywise operation allows."""
        return self.array(self.choice([a.shape] * 3 + [()]), a.dtype)

    def array(self, shape, dtype):
        """An earlier result that is made to fit, a constant, or a new input."""
        earlier = [each for each in self.pool if each[0].dtype == dtype and each[0].size]
        source = self.choice(["earlier"] * 2 * bool(earlier) + ["constant", "input", "input"])
        self.factors.append(1)
        if source == "earlier":
            found, self.factors[-1] = self.choice(earlier)
            return jnp.resize(found, shape)
        if source == "constant":
            return jnp.asarray(numbers(self.random, shape, dtype, finite=True))
        if self.given is not None:
            return next(self.given)
        self.types.append(jax.ShapeDtypeStruct(shape, dtype))
        return jnp.zeros(shape, dtype)

    def index(self, shape):
        return self.array(shape, self.dtype("iiiu"))

    def rounded(self, result):
        """XLA does not keep the sign of a zero, so that of an infinite quotient is dropped."""
        self.is_exact = False
        is_float = kind_of(result.dtype) == "f"
        return jnp.where(jnp.isinf(result), jnp.inf, result) if is_float else result


def numbers(random, shape, dtype, finite):
    kind, values = kind_of(dtype), random.integers(-4, 6, shape)
    if kind in "bui":
        return np.asarray(
            values > 0 if kind == "b" else abs(values) if kind == "u" else values, dtype
        )
    values = values / 2 + (1j * random.integers(-2, 3, shape) if kind == "c" else 0)
    if kind == "f" and not finite and random.random() < 0.3:
        odd = random.choice([np.inf, -np.inf, np.nan], shape)
        values = np.where(random.random(shape) < 0.2, odd, values)
    return np.asarray(values, dtype)


def entrywise(names, kinds, count=1, is_exact=True):
    for name in filter(lambda name: hasattr(lax, name), names.split()):

        @draws
        def draw(p, function=getattr(lax, name)):  # noqa: B008
            first = p.some(kinds)
            found = function(first, *(p.like(first) for _ in range(count - 1)))
            return found if is_exact else p.rounded(found)


entrywise("neg stop_gradient optimization_barrier", NUMBER)
entrywise("abs sign", "fffii")
entrywise("ceil floor is_finite", "f")
entrywise("real imag conj", "c")
entrywise("bitwise_not", "biu")
entrywise("acos acosh asin asinh atan atanh cbrt erf erfc", "f", is_exact=False)
entrywise("cos cosh sin sinh tan tanh exp exp2 expm1 log log1p log2", "f", is_exact=False)
entrywise("logistic rsqrt sqrt square one_minus_square", "f", is_exact=False)
entrywise("add sub", NUMBER, 2)
entrywise("eq ne", ANY, 2)
entrywise("ge gt le lt max min", REAL, 2)
entrywise("bitwise_and bitwise_or bitwise_xor", "biu", 2)
entrywise("shift_right_logical shift_right_arithmetic", "iuu", 2)


@draws
def quotients(p):
    """Without the barrier, the XLA of JAX 0.10.0 crashes as it folds a division by zero."""
    a = p.some("ffiiu")
    divisor = lax.optimization_barrier(p.like(a))
    return p.rounded(lax.div(a, divisor)), lax.rem(a, divisor)


@draws
def product(p):
    p.combine, a = sum, p.some(NUMBER)
    if kind_of(a.dtype) == "c" or p.flag():
        return lax.mul(a, p.like(a))
    other = p.array(a.shape, p.dtype(kind_of(a.dtype)))
    return lax.mul(a, other, out_dtype=p.dtype(p.choice(["f", kind_of(a.dtype)])))


@draws
def powers(p):
    a, whole = p.some("f"), p.some("iu")
    return [
        p.rounded(lax.integer_pow(a, p.integer(-5, 6))),
        lax.integer_pow(whole, p.integer(0, 5)),
        p.rounded(lax.pow(a, p.choice([p.like(a), p.array(a.shape, np.dtype("int32"))]))),
        jnp.abs(lax.atan2(a, jnp.abs(p.like(a)) + 1)),
    ]


@draws
def with_accuracy(p):
    function = getattr(lax, p.choice("exp log sqrt tanh"))
    return p.rounded(function(p.some("f"), accuracy=lax.AccuracyMode.DEFAULT))


@draws
def conversion(p):
    a, dtype = p.some(REAL), p.dtype(ANY)
    p.is_exact = kind_of(dtype) not in "iu" and kind_of(a.dtype) not in "iu"  # it may be huge
    return lax.convert_element_type(a, dtype), jnp.array(a)


@draws
def bits(p):
    p.is_exact = False
    return lax.bitcast_convert_type(p.array(p.shape(), np.dtype("int32")), p.choice(["u1", "u4"]))


@draws
def rounding(p):
    a = p.some("f")
    exponent = p.choice([jnp.finfo(a.dtype).nexp] * 3 + [3])
    mantissa = p.choice([0, 1, 2, 60])
    # With no mantissa, XLA's two code generators disagree on whether a NaN stays one.
    shorter = lax.reduce_precision(a if mantissa else jnp.nan_to_num(a), exponent, mantissa)
    return shorter, lax.round(a, p.choice(list(lax.RoundingMethod)))


@draws
def choices(p):
    a = p.some(REAL, least_size=1)
    cases = [p.array(a.shape, a.dtype) for _ in range(p.integer(1, 3))]
    which = jnp.clip(p.array(p.choice([a.shape, ()]), np.dtype("int32")), 0, len(cases) - 1)
    low, high = lax.stop_gradient((p.like(a), p.like(a)))  # JAX fails on the slope in a scalar one
    return [
        lax.select_n(which, *cases),
        lax.select_n(p.array(p.choice([a.shape, ()]), np.dtype(bool)), a, cases[0]),
        [] if a.dtype == bool else lax.clamp(low, a, high),
    ]


def reduction(name, kinds):
    @draws
    def draw(p):
        a = p.some(kinds)
        found = getattr(lax, f"reduce_{name}")(a, p.axes(a))
        return p.rounded(found) if name in ("sum", "prod") else found


for name, kinds in {"sum": NUMBER, "prod": "ffiu", "max": REAL, "min": REAL}.items():
    reduction(name, kinds)
for name in ("and", "or"):
    reduction(name, "bbiu")


@draws
def along_an_axis(p):
    a = p.some("fffiu", least_rank=1, least_size=1)
    b = p.some(REAL, least_rank=1, least_size=1)
    running = [
        p.rounded(function(a, p.axis(a), reverse=p.flag()))
        for function in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
    ]
    return running, p.choice([lax.argmax, lax.argmin])(b, p.axis(b), p.dtype("iu"))


@draws
def ordering(p):
    a = p.some(REAL, least_rank=1, least_size=1)
    a = a + 0 if kind_of(a.dtype) != "f" else jnp.where(jnp.isnan(a) | (a == 0), 7, a)
    operands = [a, *(p.array(a.shape, p.dtype("biu")) for _ in range(p.integer(0, 2)))]
    axis = p.axis(a)
    top = lax.top_k(a, p.integer(0, a.shape[axis]), axis=axis)
    return lax.sort(operands, p.axis(a), True, p.integer(1, len(operands))), top


@draws
def matrix_product(p):
    p.combine, dtype = sum, p.dtype(ANY)
    batch, summed, *free = (p.shape()[: p.integer(0, 2)] for _ in range(4))
    sides, numbers = [], []
    for own in free:
        order = p.order(len(shape := (*batch, *summed, *own[:1])))
        sides.append(p.array(tuple(shape[k] for k in order), dtype))
        places = [order.index(k) for k in range(len(batch) + len(summed))]
        numbers.append((places[len(batch) :], places[: len(batch)]))
    wider = {"f": "float64", "i": "int64", "u": "uint64"}.get(kind_of(dtype))
    wider = p.choice([None, wider and jax.dtypes.canonicalize_dtype(wider)])
    precision = p.choice([None, "highest", "default"])
    p.is_exact = False
    return lax.dot_general(*sides, tuple(zip(*numbers, strict=True)), precision, wider)


@draws
def shapes(p):
    a = p.some()
    order, shape = p.order(a.ndim), list(a.shape)
    shape.insert(new := p.integer(0, a.ndim), p.integer(1, 2))
    ones = [axis for axis in p.axes(a) if a.shape[axis] == 1]
    return [
        lax.transpose(a, order),
        lax.reshape(a, a.shape[::-1], p.choice([None, order])),
        lax.broadcast_in_dim(a, shape, [k for k in range(a.ndim + 1) if k != new]),
        lax.squeeze(lax.expand_dims(a, [a.ndim]), [*ones, a.ndim]),
        lax.rev(a, p.axes(a)),
        jnp.tile(a, [p.integer(1, 2) for _ in a.shape]),
        lax.broadcasted_iota(p.dtype("fiu"), shape, new),
    ]


@draws
def pieces(p):
    a = p.some(least_rank=1)
    axis, other = p.axis(a), p.array(a.shape, a.dtype)
    cut, starts = p.integer(0, a.shape[axis]), [p.integer(0, size) // 2 for size in a.shape]
    padding = [(p.integer(-min(size, 1), 2), p.integer(0, 1), p.integer(0, 1)) for size in a.shape]
    return [
        lax.concatenate([a, other], axis),
        jnp.stack([a, other], axis),
        jnp.unstack(a, axis=axis) if a.size else [],
        lax.split(a, [cut, a.shape[axis] - cut], axis),
        lax.slice(a, starts, a.shape, p.choice([None, [p.integer(1, 2) for _ in a.shape]])),
        lax.pad(a, p.array((), a.dtype), padding),
    ]


@draws
def windows(p):
    a, dtype = p.some(least_size=1), p.dtype("iiu")
    starts, sizes = [p.array((), dtype) for _ in a.shape], [p.integer(1, size) for size in a.shape]
    update = p.array(tuple(sizes), a.dtype)
    return lax.dynamic_slice(a, starts, sizes), lax.dynamic_update_slice(a, update, starts)


def places(p, a, count):
    """An index into a's first axes, which may be out of range, and a slice of the others."""
    indexed = [p.index((count,)) for _ in range(p.integer(1, a.ndim))]
    return tuple(p.choice([indexed, [slice(None), *indexed][: a.ndim]]))


@draws
def gather(p):
    a = p.some(least_rank=1, least_size=1)
    mode = p.choice(MODES)
    filler = {"fill_value": p.choice([None, 1])} if mode != "clip" else {}
    found = a.at[places(p, a, p.integer(1, 3))].get(mode=mode, **filler)
    p.is_exact = mode == "clip"
    return found, jnp.take_along_axis(a, p.index(a.shape), p.axis(a), mode="clip")


def scatter(name):
    @draws
    def draw(p):
        a = p.some(ANY if name == "set" else "fffiu", least_rank=1, least_size=1)
        # XLA may keep either of two writes to one place.
        count = 1 if name in ("set", "apply") else p.integer(1, 3)
        at, mode = places(p, a, count), p.choice(MODES)
        if name == "apply":  # it has no derivative
            return lax.stop_gradient(a).at[at].apply(lambda entry: entry + 1, mode=mode)
        updates = p.array(jax.eval_shape(lambda a, at=at: a[at], a).shape, a.dtype)
        if name == "multiply":
            p.is_exact, (a, updates) = False, lax.stop_gradient((a, updates))
        return getattr(a.at[at], name)(updates, mode=mode)


for name in "set add subtract multiply max min apply".split():
    scatter(name)


@draws
def linear_maps(p):
    p.is_exact, dtype, size = False, np.dtype("float32"), p.integer(2, 4)
    a, kernel = p.array((1, 2, size + 2), dtype), p.array((2, p.integer(1, 2), 2), dtype)
    a, kernel = (jnp.nan_to_num(each, posinf=1, neginf=1) for each in (a, kernel))
    stride, padding, dilation = [p.integer(1, 2)], [(p.integer(0, 2), 1)], [p.integer(1, 2)]
    groups = 2 // kernel.shape[1]
    return [
        lax.conv_general_dilated(a, kernel, stride, padding, dilation, [2], None, groups),
        lax.reduce_window(a, 0.0, lax.add, (1, 1, 2), (1, 1, *stride), [(0, 0)] * 2 + padding),
        jnp.fft.fft(a, axis=p.axis(a)),
        lax.complex(a, a),
    ]


@draws
def factors(p):
    p.is_exact, size, dtype = False, p.integer(1, 5), p.dtype("f")
    dtype = dtype if dtype.itemsize > 2 else np.dtype("float32")
    batch = p.choice([(), (), (2,)])
    a, b = (jnp.tanh(jnp.nan_to_num(p.array((*batch, size, size), dtype))) for _ in "ab")
    a += jnp.broadcast_to(9 * jnp.eye(size, dtype=dtype), a.shape)
    options = {name: p.flag() for name in ("left_side", "lower", "transpose_a", "conjugate_a")}
    options["unit_diagonal"] = p.flag() and p.flag()
    factor, pivots, order = lax.linalg.lu(a[..., ::-1, :])
    return [
        [lax.linalg.cholesky(a), lax.linalg.triangular_solve(a, b, **options), factor, order],
        [lax.linalg.lu_pivots_to_permutation(pivots, size), jnp.linalg.solve(a, b)],
    ]


@draws
def as_jax_lowers_them(p):
    p.is_exact, a = False, p.array((p.integer(1, 5),), p.dtype("f"))
    a = jnp.nan_to_num(a, posinf=1, neginf=-1)
    return [
        [jnp.polyval(a[:3], a), jnp.diagonal(jnp.outer(a, a)), jnp.empty_like(a).at[:].set(a)],
        [jax.checkpoint(lambda a: checkpoint_name(2 * a, "kept"))(a)],
        [jnp.searchsorted(jnp.arange(5, dtype=a.dtype), a, side) for side in ("left", "right")],
    ]


@draws
def control(p):
    a, count = p.some("fffiu"), p.array((), np.dtype("int32"))
    rows = p.array((p.integer(0, 6), *a.shape), a.dtype)
    p.is_exact, body = False, lambda carried, row: (carried + row, carried)
    return [
        lax.scan(body, a, rows, reverse=p.flag(), unroll=p.choice([1, 2, True])),
        lax.while_loop(lambda s: s[0] < count % 3, lambda s: (s[0] + 1, s[1] + a), (0 * count, a)),
        lax.switch(count, [jnp.negative, lambda a: a, lambda a: a + a], a),
    ]
