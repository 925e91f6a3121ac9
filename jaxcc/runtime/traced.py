"""A user's function, traced now, so that a compiled program is reused only if it is the same.

A model's attributes and the globals that it reads may change between fits, and an equal model may
be a new object. So programs are matched by what the function computes, not by its identity. The
numbers and arrays that it read are copied, and go to the program as inputs.

An operation that is not known here is run as it stands, and matches only itself. So a change in
JAX can cost a compilation, but never give a wrong program.
"""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxcc.errors import DataError

Place = tuple[int, int]  # the id of an operation, or of a function for its results, and a position
_BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_HIGHEST_DERIVATIVE = 5  # that of a standard error under Laplace's approximation
# JAX remembers what it traced for a function, such as a loop's body, though a global that it reads
# may since have changed. It remembers that only under one value of this context.
_READING, _READINGS = jax.make_user_context(0), itertools.count(1)
CHANGED = "Something that the model reads has changed since the fit: fit it again."


def steps(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[Any]:
    """Yield a traced function's operations, with those in its loops and calls."""
    waiting, seen = [jaxpr], set()
    while waiting:
        for step in waiting.pop().eqns:
            yield step
            for item in jax.tree.leaves(list(step.params.values())):
                if hasattr(item, "eqns") and id(item) not in seen:
                    seen.add(id(item))
                    waiting.append(item)


def opened(closed: ClosedJaxpr) -> Jaxpr:
    """Return a function that takes its constants as its first arguments, and does not hold them.

    While a converted array is held, JAX gives it again for the same NumPy array, changed or not.
    """
    inner = closed.jaxpr
    names = inner.debug_info._replace(arg_names=None)
    inputs = [*inner.constvars, *inner.invars]
    return Jaxpr((), inputs, inner.outvars, inner.eqns, inner.effects, names)


def run(jaxpr: Jaxpr, *inputs: Any) -> list[Any]:
    """Run a function that has no constants, as it stands."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, ()))(*inputs)  # type: ignore[no-any-return]


def _bodies(step: JaxprEqn) -> list[Jaxpr]:
    """Return the functions inside a loop or a branch, if `evaluate` can build it again."""
    found = jax.tree.leaves([step.params.get(key) for key in _BODIES.get(step.primitive.name, ())])
    counted = step.primitive.name != "scan" or {"num_carry", "ft_in"} & step.params.keys()
    plain = counted and not step.effects and not any(body.consts for body in found)
    return [body.jaxpr for body in found] if plain else []


def numbers(jaxpr: Jaxpr) -> Iterator[tuple[Place, np.ndarray]]:
    """Yield the single numbers that are written into a function, and into its loops."""
    for owner, atoms in (*((step, step.invars) for step in jaxpr.eqns), (jaxpr, jaxpr.outvars)):
        for i, atom in enumerate(atoms):
            kind: Any = atom.aval
            if isinstance(atom, Literal) and not kind.shape and kind.dtype.kind in "fi":
                value = np.asarray(atom.val, kind.dtype)
                power = isinstance(owner, JaxprEqn) and (owner.primitive.name, i) == ("pow", 1)
                # A square or a root is far quicker where the compiler knows the exponent.
                if not (power and value in (2, 0.5)):
                    yield (id(owner), i), value
    for step in jaxpr.eqns:
        for body in _bodies(step):
            yield from numbers(body)


def _alone(step: JaxprEqn, within: Jaxpr) -> Callable[..., list[Any]]:
    """Return one operation as a function."""
    inputs = [Var(atom.aval) for atom in step.invars]
    one = Jaxpr(
        (), inputs, step.outvars, [step.replace(invars=[*inputs])], step.effects,
        within.debug_info._replace(arg_names=None, result_paths=None),
    )  # fmt: skip
    return functools.partial(run, one)


def _scan(body: Callable[..., list[Any]], inputs: Sequence[Any], options: Any) -> list[Any]:
    if "ft_in" in options:  # from JAX 0.11
        shared, carried, _ = map(len, options["ft_in"].unpack())
    else:
        shared, carried = options["num_consts"], options["num_carry"]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        found = body(*inputs[:shared], *carry, *row)
        return found[:carried], found[carried:]

    first, rows = list(inputs[shared : shared + carried]), list(inputs[shared + carried :])
    last, stacked = lax.scan(
        step, first, rows, **{key: options[key] for key in ("length", "reverse", "unroll")}
    )
    return [*last, *stacked]


def _while(test: Any, body: Any, inputs: Sequence[Any], options: Any) -> list[Any]:
    i, j = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
    return lax.while_loop(
        lambda now: test(*inputs[:i], *now)[0], lambda now: body(*inputs[i:j], *now), [*inputs[j:]]
    )


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Any], given: Mapping[Place, Any]) -> list[Any]:
    """Run a function that has no constants, with some of its `numbers` replaced."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(owner: Any, atoms: Sequence[Any]) -> list[Any]:
        return [
            given.get((id(owner), i), atom.val) if isinstance(atom, Literal) else known[atom]
            for i, atom in enumerate(atoms)
        ]

    for step in jaxpr.eqns:
        values, kind = read(step, step.invars), step.primitive.name
        bodies = [lambda *x, body=body: evaluate(body, x, given) for body in _bodies(step)]
        if not bodies:
            found = _alone(step, jaxpr)(*values)
        elif kind == "scan":
            found = _scan(bodies[0], values, step.params)
        elif kind == "while":
            found = _while(bodies[0], bodies[1], values, step.params)
        else:
            found = lax.switch(values[0], bodies, *values[1:])
        known.update(zip(step.outvars, found, strict=True))
    return read(jaxpr, jaxpr.outvars)


def _derivative(step: JaxprEqn, within: Jaxpr) -> ClosedJaxpr:
    """Trace the rule by which an operation is differentiated."""
    kinds: list[Any] = [atom.aval for atom in step.invars]
    moving = [
        i for i in range(step.params["num_consts"], len(kinds))
        if jnp.issubdtype(kinds[i].dtype, jnp.inexact)
    ]  # fmt: skip

    def rule(*inputs: Any) -> Any:
        def function(*moved: Any) -> list[Any]:
            new = dict(zip(moving, moved, strict=True))
            found = _alone(step, within)(*(new.get(i, x) for i, x in enumerate(inputs)))
            return [x for x in found if jnp.issubdtype(x.dtype, jnp.inexact)]

        at = [inputs[i] for i in moving]
        if step.primitive.name == "custom_jvp_call":
            return jax.jvp(function, at, [-x for x in at])
        found, back = jax.vjp(function, *at)
        return found, back([-x for x in found])

    return jax.make_jaxpr(rule)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds))  # type: ignore[no-any-return]


class Fingerprint:
    """All that decides what a function computes. Two are equal if one program serves both.

    Lowered text would not do, since it shows neither callbacks nor the rules of derivatives.

    Args:
        jaxpr: the function, `opened`.
        ignored: the places of any `numbers` that the program takes as inputs.
        derivatives: whether the function will be differentiated.
    """

    def __init__(self, jaxpr: Jaxpr, ignored: Container[Place], derivatives: bool) -> None:
        self._ignored, self._derivatives = ignored, derivatives
        self._objects: dict[Any, int] = {}  # what has no text, such as a callback
        self._arrays: list[tuple[Any, str]] = []
        self._inner: dict[int, tuple[Any, str]] = {}
        self._open_rules: list[str] = []
        self.text = self._function(jaxpr)
        self._inner.clear()

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Fingerprint)
            and self.text == other.text
            and [*self._objects] == [*other._objects]
        )

    @property
    def is_current(self) -> bool:
        """Whether the arrays inside inner functions, which cannot be copied, are as they were."""
        return all(digest(array) == before for array, before in self._arrays)

    def _object(self, item: Any) -> str:
        try:
            return f"#{self._objects.setdefault(item, len(self._objects))}"
        except TypeError:
            return self._object(object())

    def _array(self, array: Any) -> str:
        if isinstance(array, jax.core.Tracer):
            return self._object(object())
        text = digest(array)
        if np.ndim(array) and not isinstance(array, jax.Array):
            self._arrays.append((array, text))
        return text

    def _value(self, item: Any) -> str:
        if item is None or isinstance(item, str | int | float | complex | np.generic):
            return repr(item)
        if isinstance(item, tuple | list):
            return f"({','.join(map(self._value, item))})"
        if isinstance(item, np.ndarray | jax.Array):
            return self._array(item)
        if not isinstance(item, Jaxpr | ClosedJaxpr):
            return self._object(item)
        if id(item) not in self._inner:
            constants = ",".join(map(self._array, getattr(item, "consts", ())))
            inner: Any = getattr(item, "jaxpr", item)
            self._inner[id(item)] = item, self._function(inner) + constants
        return self._inner[id(item)][1]

    def _rule(self, step: JaxprEqn, within: Jaxpr) -> str:
        body = step.params["call_jaxpr"]
        text = self._value((body, step.params["num_consts"]))
        name = f"{text}{body.jaxpr.debug_info.func_src_info}"
        # Most rules call their own function, and so would be followed for ever.
        if name in self._open_rules:
            return f"{text}^{self._open_rules.index(name)}"
        if not self._derivatives or len(self._open_rules) >= _HIGHEST_DERIVATIVE:
            return text
        try:
            rule = _derivative(step, within)
        except Exception:  # it may never be differentiated; if it is, that will raise again
            return self._object(object())
        self._open_rules.append(name)
        text += self._value(rule)
        self._open_rules.pop()
        return text

    def _function(self, jaxpr: Jaxpr) -> str:
        names: dict[Var, int] = {}

        def declare(variables: Sequence[Var]) -> str:
            for variable in variables:
                names.setdefault(variable, len(names))
            return ",".join(self._object(variable.aval) for variable in variables)

        def use(owner: Any, atoms: Sequence[Any]) -> str:
            return ",".join(
                str(names[atom]) if not isinstance(atom, Literal)
                else f"?{atom.aval.str_short()}" if (id(owner), i) in self._ignored
                else self._object(atom.aval) + self._array(atom.val)
                for i, atom in enumerate(atoms)
            )  # fmt: skip

        lines = [declare(jaxpr.constvars), declare(jaxpr.invars)]
        for step in jaxpr.eqns:
            if step.primitive.name in _WITH_RULES:
                options = self._rule(step, jaxpr)
            else:
                options = self._value(sorted(step.params.items()))
            kind = step.primitive.name + self._object(step.primitive) + self._object(step.ctx)
            lines.append(f"{kind}[{options}]({use(step, step.invars)}){declare(step.outvars)}")
        lines.append(use(jaxpr, jaxpr.outvars))
        return hashlib.blake2b("\n".join(lines).encode(), digest_size=24).hexdigest()


def digest(array: Any) -> str:
    """Return a short text that differs between arrays."""
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    content = hashlib.blake2b(array.tobytes(), digest_size=24).hexdigest()
    return f"{array.dtype.str}{array.shape}{content}"


class _Code:
    """Operations without their constants. `places` has those of the numbers in each vector."""

    def __init__(self, jaxpr: Jaxpr, outputs: Any, places: list[list[Place]], fitted: bool) -> None:
        self.jaxpr, self.shapes, self.tree = jaxpr, outputs, jax.tree.structure(outputs)
        self.places, self.types = places, [kind.dtype for kind in jaxpr.in_avals]
        ignored = {place for vector in places for place in vector}
        self.fingerprint = Fingerprint(self.jaxpr, ignored, derivatives=fitted)

    def run(self, vectors: Sequence[Any], leaves: Sequence[Any]) -> Any:
        if not self.fingerprint.is_current:
            raise DataError(CHANGED)
        # The engine stores whole numbers in 32 bits, whatever they were traced as.
        typed = [
            leaf if getattr(leaf, "dtype", None) == kind else jnp.asarray(leaf, kind)
            for leaf, kind in zip(leaves, self.types, strict=True)
        ]
        if not self.places:
            return jax.tree.unflatten(self.tree, run(self.jaxpr, *typed))
        # A number has no derivative, and one of 0 times infinity would spoil the others.
        given = {
            place: vector[i]
            for places, vector in zip(self.places, jax.lax.stop_gradient(vectors), strict=True)
            for i, place in enumerate(places)
        }
        return jax.tree.unflatten(self.tree, evaluate(self.jaxpr, typed, given))

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Code)
            and self.fingerprint == other.fingerprint
            and self.tree == other.tree  # type: ignore[operator]
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function of inputs with fixed shapes. Its leaves are the arrays and numbers it read."""

    code: _Code = dataclasses.field(metadata={"static": True})
    constants: list[Any]
    numbers: list[Any]

    def __call__(self, *inputs: Any) -> Any:
        return self.code.run(self.numbers, [*self.constants, *jax.tree.leaves(inputs)])


def trace(function: Callable[..., Any], *examples: Any, fitted: bool = True) -> Traced:
    """Trace a function at inputs shaped like these.

    One that is not `fitted` is never differentiated, and its single numbers stay in its program.
    """
    with _READING(next(_READINGS)):
        closed, outputs = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
    jaxpr = opened(closed)
    by_type: dict[Any, dict[Place, np.ndarray]] = {}
    for place, value in numbers(jaxpr) if fitted else ():
        by_type.setdefault(value.dtype, {})[place] = value
    return Traced(
        _Code(jaxpr, outputs, [list(found) for found in by_type.values()], fitted),
        [item if isinstance(item, jax.Array) else np.array(item) for item in closed.consts],
        [np.array(list(found.values())) for found in by_type.values()],
    )


def call(function: Traced, inputs: tuple[Any, ...]) -> Any:
    """Call a traced function. This is the form that `program` and `map_rows` take."""
    return function(*inputs)


def stamp(functions: Any) -> list[str]:
    """Return what differs between trees of traced functions, if their steps or values do."""
    found = jax.tree.leaves(functions, is_leaf=lambda item: isinstance(item, Traced))
    return [item.code.fingerprint.text for item in found] + [*map(digest, jax.tree.leaves(found))]


def as_remembered() -> contextlib.AbstractContextManager[None]:
    """Let JAX use its earlier traces, inside a `trace`. That is safe for jaxcc's own functions."""
    return _READING(0)  # type: ignore[no-any-return]
