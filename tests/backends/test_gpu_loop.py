"""XLA's loop as an accelerator gets it, run on the CPU."""

import jax
import numpy as np
import pytest

import jaxcomp as jc
from jaxcomp._plan.plan import Backend
from tests.helpers.backends import recording_plans, running_on
from tests.helpers.growth import SAVING, solved
from tests.helpers.options import SLOW


@pytest.mark.parametrize(
    ("members", "options"),
    [
        (2, {"method": jc.Tsit5(), **SAVING}),  # as many as the state has numbers
        pytest.param(4, {"method": jc.compose(jc.BS3()), "saveat": [0.1, 1]}, **SLOW),
        pytest.param(1, {"method": jc.RadauIIA(3)}, **SLOW),
    ],
)
def test_it_agrees_with_the_loop_for_a_cpu(members, options):
    rates = np.array([0.1, np.nan, -1, 0.3])[:members]
    theirs = solved("xla", rates, **options)
    with running_on("gpu-loop"), recording_plans() as plans:
        ours = solved("xla", rates, **options)
    assert {plan.layout.backend for plan in plans} == {Backend.UNSTACKED}
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(a, b, 1e-7, 1e-7)
