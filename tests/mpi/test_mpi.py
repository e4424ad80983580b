"""Starts MPI jobs on this machine. Imports are slow, so each job runs many checks."""

import importlib.util
import pathlib
import re
import subprocess
import sys

import pytest

from tests.support.mpi import MPIEXEC, ROOT, launch

SCRIPT = pathlib.Path(__file__).with_name("on_ranks.py")
CHECKS = re.findall(r"^def (check_\w+)", SCRIPT.read_text(), re.MULTILINE)

needs_mpi = pytest.mark.skipif(
    MPIEXEC is None or importlib.util.find_spec("pylops_mpi") is None,
    reason="needs the `mpich` extra",
)


@needs_mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_every_check_passes_on_all_ranks(ranks, tmp_path):
    checks = [name for name in CHECKS if ranks == 2 or "catalogue" not in name]  # That is slow.
    job = launch(ranks, "-m", "mpi4py", SCRIPT, tmp_path, *checks)
    assert job.returncode == 0, job.stdout + job.stderr
    assert re.findall(r"passed (\w+)", job.stdout) == checks


@needs_mpi
def test_a_failure_inside_an_operator_ends_the_job(tmp_path):
    # Without `-m mpi4py`, which would end the job by itself.
    job = launch(2, SCRIPT, tmp_path, "end_the_job_from_inside_an_operator", timeout=100)
    assert job.returncode != 0
    assert "ZeroDivisionError" in job.stderr and "Rank 1 failed" in job.stderr
    assert "survived" not in job.stdout


def test_a_serial_run_does_not_import_mpi():
    code = (
        "import sys, splitting as sp; sp.solve(sp.SquaredL2([1.0, 2.0]) + sp.L1());"
        "sys.exit('mpi4py' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
