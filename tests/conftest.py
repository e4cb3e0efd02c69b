import os

# Tests run in parallel, and BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

import ocpkit as ok

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(params=[ok.LGR, ok.MultipleShooting], ids=["lgr", "shooting"])
def method(request):
    """Each transcription's class."""
    return request.param


@pytest.fixture(scope="session")
def si_solution():
    return ok.solve(ok.catalogue.load("si"))


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Compiled kernels go to a folder of this test run, not to the user's own."""
    os.environ["OCPKIT_CACHE"] = str(tmp_path_factory.getbasetemp().parent / "kernels")
