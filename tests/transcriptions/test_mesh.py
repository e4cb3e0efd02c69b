import numpy as np
import pytest
from classics import regulator
from hypothesis import given
from hypothesis import strategies as st

import ocpkit as ok
from ocpkit.transcriptions.mesh import Mesh


@given(st.sets(st.integers(1, 99), max_size=12), st.integers(1, 60))
def test_a_mesh_keeps_its_grid_and_its_count(inner, intervals):
    grid = np.array([0, *sorted(inner), 100]) / 100
    mesh = Mesh.even(grid, intervals, 4)
    assert len(mesh) == max(intervals, len(grid) - 1)
    assert set(grid) <= set(mesh.points) and (mesh.widths > 0).all()


def test_a_mesh_past_the_limit_is_refused(method):
    with pytest.raises(ok.ProblemError, match="past the limit of 20,000"):
        method(intervals=10**9)
    with pytest.raises(ok.ProblemError, match="use fewer intervals"):
        ok.solve(ok.catalogue.load("patches-constant", patches=12), method(intervals=20_000))


@pytest.mark.parametrize(
    "settings", [{"intervals": 0}, {"degree": 2.5}, {"scheme": "lobatto"}, {"tolerance": -1}]
)
def test_bad_method_settings(settings):
    with pytest.raises(ok.ProblemError, match=next(iter(settings))):
        ok.LGR(**settings)


def test_intervals_fix_the_mesh(method):
    assert ok.solve(regulator(), method(intervals=17)).mesh == pytest.approx(np.linspace(0, 2, 18))
