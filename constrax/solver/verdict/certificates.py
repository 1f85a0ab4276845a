"""Evidence that a problem has no feasible point, or no least loss.

The iterates of a proximal method of multipliers suggest both (Banjac, Goulart, Stellato and Boyd
2019). Small residuals prove nothing of an ill-conditioned problem, whose answer may just be far
away. So wherever the problem is linear, each sum that should vanish must do so up to the rounding
of its own terms: the certificate is then exact for data that differ only in their last digits
(Oettli and Prager 1964). Where the problem curves, or meets a set, the evidence is local, and
speaks of the points within `precision.horizon` times the problem's size.

A method uses these with its own derivatives, and the judge with those of `without_patterns`.
"""

import jax
import jax.numpy as jnp

from constrax._linalg.operators import MatrixFree, Operator, Transposed, finite, probe, stack
from constrax._linalg.precision import horizon, positive_or, rounding
from constrax._linalg.refinement import refined
from constrax._linalg.tallies import peak, tally, total
from constrax.sets import Set
from constrax.solver.model.members import Composite
from constrax.solver.model.outcome import Ray
from constrax.solver.model.problem import Problem, Storage

# A sum counts as 0 within this share of its terms. That is 16 roundings in float32. In float64 it
# is 500, which an iteration can reach on a large problem.
_EXACT = {"float32": 2e-6, "float64": 1e-13}
# Where the problem curves, the weights of a certificate may be off by so many roundings.
_WEIGHT_NOISE = 40
# A ray may rise into a curved constraint with this slope, times the horizon, and count as parallel.
_PARALLEL = 10
# Along a ray the loss must keep at least this share of its mean slope: −log x proves nothing.
_SUSTAINED = 0.5


def reach(
    jacobian: Operator, amount: jax.Array, residual: jax.Array, lengths: jax.Array, *, linear: bool
) -> jax.Array:
    """Within how many times the problem's size a weighted sum of the constraints allows no point.

    This is Farkas's lemma. If the constraints are convex, then for any feasible x',
    Σ weights · violations <= (Jᵀ weights) · (x − x').

    Args:
        jacobian: J, at x.
        amount: Σ weights · violations.
        residual: |Jᵀ weights|, less what rounding explains.
        lengths: The problem's size along each variable.
        linear: Whether J is constant. If not, a column may be small only just here.
    """
    # A variable that moves its rows but little may have to go much further than its unit says.
    if linear:
        needed = 1 / jacobian.column_norms(finite(1 / jacobian.row_norms(lengths)))
        lengths = jnp.maximum(lengths, finite(needed))
    return amount / jnp.sqrt(total((jnp.maximum(residual, 0) * lengths) ** 2))


def refined_weights(problem: Problem, x: jax.Array, weights: jax.Array) -> jax.Array:
    """Weights of the outputs, corrected so that `is_infeasible` may accept them."""
    jacobian = _jacobian(problem, x)
    transpose = Transposed(x.size, problem.size, jacobian)
    straight = ~_is_curved(problem, jacobian, weights, _curvature(problem, x, weights))

    def faults(weights: jax.Array, sums: jax.Array) -> jax.Array:
        return straight & (jnp.abs(sums) > _allowance(transpose, weights) / 2)

    return refined(transpose, weights, faults, straight)


def is_infeasible(
    problem: Problem, x: jax.Array, weights: jax.Array, lengths: jax.Array
) -> jax.Array:
    """Whether the outputs at x, with these weights, contradict each other."""
    jacobian, outputs, eps = _jacobian(problem, x), problem.outputs(x), rounding(x)
    bounds = jnp.where(weights > 0, problem.upper, problem.lower)
    weights = jnp.where(problem.is_interval & jnp.isinf(bounds), 0, weights)
    violations, noise = finite(outputs - bounds), _WEIGHT_NOISE * eps * jnp.abs(weights)
    for term in problem.terms:
        normal, offset, error = _normal(term, term.of(outputs), term.of(weights))
        weights, violations = term.put(weights, normal), term.put(violations, offset)
        noise = term.put(noise, term.of(noise) + error)

    sums, curvature = jnp.abs(jacobian.rmatvec(weights)), _curvature(problem, x, weights)
    curved = _is_curved(problem, jacobian, weights, curvature)
    exact = ~jnp.any(~curved & ~(sums <= _exact(x) * jacobian.column_norms(weights)))
    terms = jnp.abs(weights) * (jacobian.row_norms(x) + jnp.abs(outputs))
    amount = total(jnp.where(weights == 0, 0, weights * violations - _exact(x) * terms))
    if problem.polyhedral:
        return exact & (amount > 0)
    if not problem.linear:
        # A stored Jacobian has 0 for a slope that is infinite, as that of a root at 0 is.
        slopes = jax.jvp(problem.outputs, (x,), (probe(x, 0),))[1]
        exact &= jnp.all(jnp.isfinite(slopes) | (weights == 0))
    residual = curved * (sums - jacobian.column_norms(noise) - eps * jnp.abs(curvature))
    lengths = jnp.maximum(lengths, jnp.abs(x))
    return exact & (reach(jacobian, amount, residual, lengths, linear=problem.linear) > horizon(x))


def _normal(term: Composite, u: jax.Array, weights: jax.Array) -> tuple[jax.Array, ...]:
    """The normal of a set that is nearest to the weights, the offset of u along it, and its error.

    A proximal term rules nothing out.
    """
    if not isinstance(term.h, Set):
        return (jnp.zeros_like(u),) * 3
    edge = term.prox(u, 0.0)
    size, distance, largest = tally(peaks=[u, u - edge, weights])
    step = positive_or(jnp.maximum(size, distance) / largest, 0)
    nearest = term.prox(edge + step * weights, 0.0)
    normal = finite((edge + step * weights - nearest) / step)
    error = jnp.where(weights == 0, 0, finite(rounding(u) * largest * size / distance))
    return normal, u - nearest, error


def refined_ray(problem: Problem, ray: Ray) -> Ray:
    """A ray whose direction is corrected so that `is_descent_ray` may accept it."""
    jacobian, straight = _jacobian(problem, ray.origin), _is_straight(problem, ray)
    hessians = [problem.hessian(ray.origin)] if problem.quadratic else []

    def faults(direction: jax.Array, images: jax.Array) -> jax.Array:
        blocking = _blocks(problem, images[: problem.size], _allowance(jacobian, direction) / 2)
        bending = [jnp.full(h.out_size, _curves_up(h, direction, margin=2)) for h in hessians]
        return jnp.concatenate([straight & blocking, *bending])

    both = stack([jacobian, *hessians], empty=True)
    equalities = straight & (problem.lower == problem.upper)
    held = jnp.pad(equalities, (0, both.out_size - problem.size))
    return ray._replace(direction=refined(both, ray.direction, faults, held))


def is_descent_ray(problem: Problem, ray: Ray, lengths: jax.Array) -> jax.Array:
    """Whether no constraint blocks a ray, and the loss does not level off along it.

    Args:
        problem: Whose constraints these are.
        ray: Its direction is about as long as the move that led to its origin.
        lengths: The problem's size along each variable.
    """
    (x, direction), far = ray, horizon(lengths)
    jacobian, outputs = _jacobian(problem, x), problem.outputs(x)
    change = jacobian.matvec(direction)
    allowed = _allowance(jacobian, direction)
    if not problem.linear:
        parallel = _PARALLEL / far * peak(direction / lengths) * jacobian.row_norms(lengths)
        allowed = jnp.where(_is_straight(problem, ray), allowed, parallel)
    blocked = jnp.any(_blocks(problem, change, allowed))
    for term in problem.terms:
        if isinstance(term.h, Set):
            beyond = term.of(outputs) + far**2 * term.of(change)
            offset, size = tally(peaks=[beyond - term.prox(beyond, 0.0), beyond])
            blocked |= ~(offset <= _PARALLEL / far * size)

    def objective(distance: jax.Array) -> jax.Array:
        point = x + distance * direction
        return problem.total(problem.objective(point), point)

    distances = jnp.array([-1, 0, far], x.dtype)
    losses, slopes = jax.lax.map(lambda t: jax.jvp(objective, (t,), (jnp.ones_like(t),)), distances)
    fall = losses[0] - losses[1]
    falling = (fall > rounding(x) * abs(slopes[0])) & (slopes[1] - slopes[0] <= _SUSTAINED * fall)
    if (prox := problem.prox_term) is not None:
        # It is convex, so its slope is largest far out, where it alone need be evaluated.
        rises = [jax.jvp(prox.value, (x + t * direction,), (direction,))[1] for t in (0, far**3)]
        falling &= slopes[1] + rises[1] - rises[0] < 0
    if problem.quadratic:
        return ~blocked & falling & ~_curves_up(problem.hessian(x), direction)
    # A loss may be straight as far as the horizon and still turn, as Huber's does.
    return ~blocked & falling & ~(losses[2] > losses[1])


def is_unbounded(
    problem: Problem, x: jax.Array, ray: Ray, lengths: jax.Array, tol: jax.Array
) -> jax.Array:
    """Whether the loss falls without end through feasible points, given that x is one.

    The ray may have been found at a point that is not. So it is tried from x, and as it is only if
    the problem curves, since the way out may then curve too.
    """
    move = ray.direction * (peak(ray.origin / lengths) / peak(ray.direction / lengths))
    # The slope is compared with that a move earlier, and a proximal term may have its kink at x.
    origin = x + move * (1 if problem.prox_term is None else 2)
    rays = [Ray(origin, move)] + [ray] * (not problem.quadratic)

    def holds(ray: Ray) -> jax.Array:
        outputs, jacobian = problem.outputs(ray.origin), _jacobian(problem, ray.origin)
        excess = jnp.maximum(outputs - problem.upper, problem.lower - outputs)
        sizes = jacobian.row_norms(ray.origin)
        inside = excess <= jnp.sqrt(tol) * jnp.minimum(sizes, 1) + 2 * _exact(x) * sizes
        return (problem.quadratic | jnp.all(inside)) & is_descent_ray(problem, ray, lengths)

    return jnp.any(jax.lax.map(holds, jax.tree.map(lambda *parts: jnp.stack(parts), *rays)))


def _blocks(problem: Problem, change: jax.Array, allowed: jax.Array) -> jax.Array:
    """Which outputs move towards a bound."""
    rising, sinking = ~(change <= allowed), ~(change >= -allowed)
    return rising & (problem.upper < jnp.inf) | sinking & (problem.lower > -jnp.inf)


def _curves_up(hessian: Operator, direction: jax.Array, margin: float = 1) -> jax.Array:
    allowed = jnp.abs(direction) * _allowance(hessian, direction) / margin
    return ~(total(direction * hessian.matvec(direction) - allowed) <= 0)


def _exact(like: jax.Array) -> float:
    return _EXACT[like.dtype.name]


def _allowance(matrix: Operator, vector: jax.Array) -> jax.Array:
    """The entries of matrix · vector that count as 0."""
    return _exact(vector) * matrix.row_norms(vector)


def _jacobian(problem: Problem, x: jax.Array) -> Operator:
    if problem.storage is not Storage.MATRIX_FREE:
        return problem.jacobian(x)
    # The methods' own products may know only one norm for each row, whatever it multiplies.
    return MatrixFree(problem.size, x.size, jax.linearize(problem.outputs, x)[1])


def _curvature(problem: Problem, x: jax.Array, weights: jax.Array) -> jax.Array:
    """How Jᵀ weights changes with a random move as long as x, or of 1 where x is 0."""
    if problem.linear:
        return jnp.zeros_like(x)
    gradient = jax.grad(lambda x: jnp.sum(weights * problem.outputs(x)))
    return finite(jax.jvp(gradient, (x,), (positive_or(jnp.abs(x), 1) * probe(x, 0),))[1])


def _is_curved(
    problem: Problem, jacobian: Operator, weights: jax.Array, curvature: jax.Array
) -> jax.Array:
    """The variables on which a set or a curved row has any weight."""
    if not problem.terms:
        return curvature != 0
    return (curvature != 0) | (jacobian.column_norms(~problem.is_interval * weights) != 0)


def _is_straight(problem: Problem, ray: Ray) -> jax.Array:
    """The rows and bounds that do not curve at the origin of a ray."""
    if problem.linear:
        return problem.is_interval

    def slopes(x: jax.Array) -> jax.Array:
        return jax.jvp(problem.outputs, (x,), (probe(x, 1),))[1]

    return problem.is_interval & (jax.jvp(slopes, (ray.origin,), (probe(ray.origin, 0),))[1] == 0)
