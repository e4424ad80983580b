"""What `engine="auto"` takes. Making a state compiles nothing."""

import os
import subprocess
import sys

import numpy as np
import pytest

import splitting as sp


def engine_of(T, engine="auto"):
    return T.init(engine=engine).machine.engine.name


@pytest.mark.parametrize(("side", "expected"), [(32, "array"), (256, "array"), (512, "fused")])
def test_only_large_problems_wait_for_the_compiler(side, expected):
    b = np.zeros((side, side))
    assert (
        engine_of(sp.chambolle_pock(sp.SquaredL2(b) + sp.L21() @ sp.Gradient(b.shape))) == expected
    )


def test_a_step_of_exponentials_is_fused_only_on_request():
    T = sp.mirror_descent(sp.SquaredL2(np.ones((512, 512))), tau=0.1)
    assert (engine_of(T), engine_of(T, "fused")) == ("array", "fused")


def test_without_numbas_compiler_the_array_engine_runs():
    code = """
import numpy as np, pytest, splitting as sp
f = sp.SquaredL2(np.ones((512, 512))) + sp.L21() @ sp.Gradient((512, 512))
assert sp.solve(f, tol=0, max_iter=2).engine == "array"
with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT"):
    sp.solve(f, engine="fused")
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
