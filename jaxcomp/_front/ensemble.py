"""`ensemble`."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh

from .._backends.calls import meshes as devices
from .._backends.calls import threads
from .._backends.calls.members import Members, solve_members
from .._backends.calls.modes import without_debug_modes
from .._backends.calls.running import run
from .code.traced import Traced
from .inputs.axes import Split, split_members, with_floats
from .inputs.request import Request, make_request
from .inputs.tables import Form, in_first_form_that_works, in_form
from .results.failure import checked
from .results.solution import Solution


def ensemble(
    f: Callable[..., Any],
    span: Any,
    y0: Any,
    args: Any = None,
    *,
    in_axes: Any = (0, None),
    mesh: Mesh | None = None,
    throw: bool = False,
    **options: Any,
) -> Solution:
    """Solve for many members, each with its own steps and its own status.

    Args:
        in_axes: The axes of `(y0, args)` along which members lie, as for `jax.vmap`. Lists,
            ranges and pandas objects count as arrays there.
        mesh: The devices to divide the members among. By default, those that hold the members.
        throw: Whether to raise `SolveError` if any member fails.
        **options: Those of `solve`.
    """

    def prepare(args: Any, form: Form) -> tuple[Request, Traced, Split]:
        split = split_members(y0, args, in_axes, form)
        request, code = make_request(f, span, split.y0, in_form(split.args, form), **options)
        return request, Traced(code, request.y0), split

    with without_debug_modes():
        request, traced, split = in_first_form_that_works(args, functools.partial(prepare, args))
        if traced.has_integer_power:
            with contextlib.suppress(TypeError, IndexError):  # the integers are needed as such too
                as_floats = functools.partial(prepare, with_floats(args))
                request, traced, split = in_first_form_that_works(args, as_floats)
        solution = traced.use(lambda code: _solve(Members.of(request, code, split.mapped), mesh))
    return checked(solution, throw)


def _solve(members: Members, given_mesh: Mesh | None) -> Solution:
    if (mesh := devices.mesh_for(members, given_mesh)) is not None:
        return devices.solve_on_mesh(members, mesh)
    if threads.would_help(members):
        return threads.solve_in_threads(members)
    return run(solve_members, members, members.request, members.code)
