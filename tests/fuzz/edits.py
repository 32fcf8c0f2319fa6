"""Random models that are edited between solves, against the closed form of the present model.

Each model is y' = -k y. The rate k is kept in random places, and reaches the solver through a
random chain of helpers. Most links of that chain leave no mark in the traced program, so a few
compiled programs serve all draws.
"""

import collections
import dataclasses
import functools
import logging
import random
import threading
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jax.tree_util import Partial

import jaxcomp as jc

EULER = {"method": jc.Euler(), "dt": 0.5, "throw": False}
EDITS = 6
FAULTS, BATCH = ("wrong",), 250  # seeds that one worker takes at a time


class Place(NamedTuple):
    """Somewhere that a user keeps a value."""

    read: Callable[[], Any]
    write: Callable[[Any], object]


def attribute_of(owner):
    return Place(lambda: owner.k, functools.partial(setattr, owner, "k"))


def item_of(owner, key=0):
    return Place(lambda: owner[key], functools.partial(owner.__setitem__, key))


def rebound(make, read):
    """Return a place where each value goes into a new object, which may get a dead one's id."""
    box = []

    def write(k):
        box.clear()
        box.append(make(k))

    return Place(lambda: read(box[0]), write)


def in_global():
    scope = {}
    exec("def read(): return k", scope)
    return Place(scope["read"], functools.partial(scope.__setitem__, "k"))


def in_closure():
    value = None

    def write(k):
        nonlocal value
        value = k

    return Place(lambda: value, write)


def in_default():
    def read(k=None):
        return k

    return Place(read, lambda k: setattr(read, "__defaults__", (k,)))


def in_class():
    scope = {}  # it has no `__name__`, so the classes claim to be built in
    exec("class Base: pass\nclass Model(Base): pass", scope)
    model = scope["Model"]()
    return Place(lambda: model.k, lambda k: setattr(scope["Base"], "k", staticmethod(k)))


def in_property():
    hidden = in_closure()
    model = type("Model", (), {"k": property(lambda self: hidden.read())})()
    return Place(lambda: model.k, hidden.write)


def in_partial():
    read = functools.partial(lambda k: k)
    return Place(read, functools.partial(read.keywords.__setitem__, "k"))


def in_set():
    members = set()
    return Place(lambda: next(iter(members)), lambda k: (members.clear(), members.add(k)))


def in_lru_cache():
    hidden = in_closure()
    read = functools.lru_cache(hidden.read)
    return Place(read, lambda k: (hidden.write(k), read.cache_clear()))


def in_whole_module():
    modules = [types.ModuleType("settings")]
    return Place(lambda: modules[0].k, functools.partial(setattr, modules[0], "k"))


def in_frame():
    frame = pd.DataFrame({"name": ["a", "b"], "k": [0.0, 0.0]})
    return Place(lambda: frame["k"].iloc[1], functools.partial(frame.iloc.__setitem__, (1, 1)))


def in_query():
    scope = {"frame": pd.DataFrame({"one": [1.0]})}
    exec("def read(): return frame.eval('one * @k').iloc[0]", scope)
    return Place(scope["read"], functools.partial(scope.__setitem__, "k"))


def in_view():
    table = np.zeros((3, 3))
    view = table.T[1]
    return Place(lambda: view[2], functools.partial(table.__setitem__, (2, 1)))


def in_ufunc():
    hidden = in_closure()
    function = np.frompyfunc(lambda _: hidden.read(), 1, 1)
    return Place(lambda: function(0), hidden.write)


@dataclasses.dataclass(slots=True)
class Slotted:
    k: object = None


class Holder(eqx.Module):
    leaf: Any = None
    static: Any = eqx.field(static=True, default=None)


FOR_ANYTHING = {
    "global": in_global,
    "closure": in_closure,
    "default": in_default,
    "class": in_class,
    "property": in_property,
    "partial": in_partial,
    "lru_cache": in_lru_cache,
    "whole module": in_whole_module,
    "module": lambda: attribute_of(types.ModuleType("settings")),
    "instance": lambda: attribute_of(type("Model", (), {})()),
    "slot": lambda: attribute_of(Slotted()),
    "function attribute": lambda: attribute_of(lambda: None),
    "jitted attribute": lambda: attribute_of(jax.jit(lambda: None)),
    "thread local": lambda: attribute_of(threading.local()),
    "list": lambda: item_of([None]),
    "long list": lambda: item_of([None] * 6000, -1),
    "dict": lambda: item_of({}),
    "deque": lambda: item_of(collections.deque([None])),
    "object array": lambda: item_of(np.empty(1, object)),
    "object series": lambda: item_of(pd.Series([None], dtype=object)),
    "new module": lambda: rebound(Holder, lambda holder: holder.leaf),
}
FOR_NUMBERS = FOR_ANYTHING | {
    "set": in_set,
    "frame": in_frame,
    "query": in_query,
    "view": in_view,
    "ufunc": in_ufunc,
    "array": lambda: item_of(np.zeros(2)),
    "large array": lambda: item_of(np.zeros(200_000), 123_456),
    "series": lambda: item_of(pd.Series([0.0])),
    "frame attribute": lambda: attribute_of(pd.DataFrame()),
    "new large array": lambda: rebound(lambda k: np.full(200_000, k), np.mean),
    "new frame": lambda: rebound(lambda k: pd.DataFrame({"k": [k]}), lambda x: x.k[0]),
    "new JAX array": lambda: rebound(jnp.asarray, float),
}
# Things that a model holds beside its rate, and never changes.
BALLAST = {
    "nothing": lambda: None,
    "large array": lambda: np.zeros(200_000),
    "generator": np.random.default_rng,
    "logger": logging.getLogger,
    "lock": threading.Lock,
}


@functools.partial(jax.jit, static_argnums=0)
def call_static(h, x):
    return h(x)


@jax.jit
def call_tree(h, x):
    return h(x)


@eqx.filter_jit
def call_filtered(holder, x):
    return (holder.leaf or holder.static)(x)


class Model:
    def __init__(self, h):
        self.h = h

    def __call__(self, x):
        return self.h(x)

    @functools.partial(jax.jit, static_argnums=0)
    def jitted(self, x):
        return self.h(x)


def at_compile_time(h):
    jitted = jax.jit(h)

    def scaled(x):
        with jax.ensure_compile_time_eval():
            k = float(jitted(1.0))
        return k * x

    return scaled


# Each turns a function into an equal one, whose program is the same.
LINKS = {
    "call": lambda h: lambda x: h(x),
    "object": Model,
    "bound method": lambda h: Model(h).__call__,
    "partial": lambda h: functools.partial(lambda h, x: h(x), h),
    "jit": jax.jit,
    "inlined jit": lambda h: jax.jit(h, inline=True),
    "filter_jit": eqx.filter_jit,
    "checkpoint": jax.checkpoint,
    "static argument": lambda h: lambda x: call_static(h, x),
    "static self": lambda h: Model(h).jitted,
    "Partial": lambda h: lambda x: call_tree(Partial(h), x),
    "module leaf": lambda h: functools.partial(call_filtered, Holder(leaf=h)),
    "module field": lambda h: functools.partial(call_filtered, Holder(static=h)),
    "closure_convert": lambda h: lambda x: jax.closure_convert(h, x)[0](x),
}


def as_scan(h):
    def body(x, _):
        return h(x), None

    return lambda x: lax.scan(body, x, length=1)[0]


def as_while(h):
    def body(state):
        return state[0] + 1, h(state[1])

    return lambda x: lax.while_loop(lambda state: state[0] < 1, body, (0, x))[1]


def as_custom_jvp(h):
    function = jax.custom_jvp(lambda x: h(x))
    function.defjvps(lambda dx, _, x: h(dx))
    return function


# These leave their mark in the program, so a model has at most one.
OPERATIONS = {
    "scan": as_scan,
    "while": as_while,
    "cond": lambda h: lambda x: lax.cond(x < 1e9, h, jnp.negative, x),
    "piecewise": lambda h: lambda x: jnp.piecewise(x, [x < 1e9], [h, 0.0]),
    "apply": lambda h: lambda x: x[None].at[0].apply(h)[0],
    "custom_jvp": as_custom_jvp,
    "error_if": lambda h: lambda x: eqx.error_if(h(x), x > 1e9, "too large"),
    "compile time": at_compile_time,
}


def end_of(f, args=None, y0=1.0):
    return jc.solve(f, (0, 1), y0, args, **EULER).y


def still(t, y, args):
    return 0 * y


def decayed(k):
    return (1 - k / 2) ** 2


def solving(f, args=None):
    return lambda: end_of(f, args), decayed


def by_event(h):
    event = jc.Event(lambda t, y, a: 100 * t - h(1 + 0 * t), jump=lambda t, y, a: y + h(y))

    def run():
        sol = jc.solve(still, (0, 1), 1.0, events=event, **EULER)
        return sol.y + sol.events[0].ts[0]

    return run, lambda k: (1 + k) + k / 100


def by_stepper(h):
    init, step = jc.stepper(lambda t, y, a: -h(y), jc.Euler())
    return lambda: step(init(0, 1), 0.5).y, lambda k: 1 - k / 2


def by_ensemble(h):
    return lambda: jc.ensemble(lambda t, y, a: -h(y), (0, 1), np.ones(2), **EULER).y[1], decayed


def by_save(h):
    options = EULER | {"saveat": [1], "save": lambda t, y, a: h(y)}
    return lambda: jc.solve(still, (0, 1), 1.0, **options).ys[0], lambda k: k


def under_vmap(h):
    ends = jax.vmap(lambda y0: end_of(lambda t, y, a: -h(y), y0=y0))
    return lambda: ends(np.ones(2))[1], decayed


def under_grad(h):
    """The field closes over the value that it is differentiated by."""
    slope = jax.grad(lambda c: end_of(lambda t, y, a: -c * h(y)))
    return lambda: slope(1.0), lambda k: -k * (1 - k / 2)


def by_backward_rule(h):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, dx: (h(dx),))
    slope = jax.grad(lambda c: end_of(lambda t, y, c: same(c) + 0 * y, c))
    return lambda: slope(1.0), lambda k: k


# Each gives the helper to a field, and returns a way to solve with the closed form of the answer.
FIELDS = {
    "field": lambda h: solving(lambda t, y, a: -h(y)),
    "jitted field": lambda h: solving(jax.jit(lambda t, y, a: -h(y))),
    "Partial field": lambda h: solving(Partial(lambda h, t, y, a: -h(y), h)),
    "in args": lambda h: solving(lambda t, y, a: -a["h"](y), {"h": h}),
    "static in args": lambda h: solving(lambda t, y, a: -a.static(y), Holder(static=h)),
}
USES = FIELDS | {
    "event": by_event,
    "stepper": by_stepper,
    "ensemble": by_ensemble,
    "save": by_save,
    "vmap": under_vmap,
    "grad": under_grad,
}
# A rule's constants are compiled in, so each state of such a model costs a compilation.
RULES = {"backward rule": by_backward_rule}


class Draw:
    """A random model. `rates` has the present values whose sum is k."""

    def __init__(self, seed):
        self.rng, self.story = random.Random(seed), []
        self.helper = helper = self._chosen(FOR_ANYTHING)()
        self._redefine()
        read, uses = helper.read, USES
        h = self._linked(lambda x: read()(x))
        if self.rng.random() < 0.2:
            h, uses = self._linked(self._chosen(OPERATIONS)(h)), FIELDS
        elif self.rng.random() < 0.02:
            uses = RULES
        self.h, (self.run, self.truth) = h, self._chosen(uses)(h)

    def edit(self):
        action = self.rng.choice(["set", "set", "set", "redefine", "call", "nothing"])
        self.story.append(action)
        if action == "set":
            self._set(self.rng.randrange(2))
        elif action == "redefine":
            self._redefine()
        elif action == "call":  # which leaves traces in JAX's caches, as the user's own work does
            jax.make_jaxpr(lambda x: self.h(x))(np.float64(1))

    def _redefine(self):
        self.places, self.rates = [self._chosen(FOR_NUMBERS)() for _ in range(2)], [0.0, 0.0]
        self._set(0)
        self._set(1)
        ballast = self._chosen(BALLAST)() if self.rng.random() < 0.3 else None
        first, second = (place.read for place in self.places)
        self.helper.write(self._linked(lambda x: (ballast, float(first() + second()))[1] * x))

    def _set(self, i):
        """Choose among few values, so that earlier states come back. k < 2 tells all apart."""
        self.rates[i] = self.rng.choice([0.25, 0.5, 0.75])
        self.places[i].write(self.rates[i])

    def _linked(self, h):
        for _ in range(self.rng.choice([0, 0, 1, 2])):
            h = self._chosen(LINKS)(h)
        return h

    def _chosen(self, table):
        self.story.append(name := self.rng.choice(list(table)))
        return table[name]


def check(seed: int) -> list[tuple[str, str | None]]:
    """Solve a random model after each edit, and return a verdict and a detail for each solve."""
    draw, verdicts = Draw(seed), []
    for _ in range(EDITS):
        found, truth = draw.run(), draw.truth(sum(draw.rates))
        detail = f"seed {seed}: {found}, not {truth}, after {', '.join(draw.story)}"
        is_right = np.isclose(found, truth, rtol=1e-5, atol=0)
        verdicts.append(("right", None) if is_right else ("wrong", detail))
        draw.edit()
    return verdicts
