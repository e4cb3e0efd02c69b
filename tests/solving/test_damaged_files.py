"""A saved solution that has been edited is refused with its cause, or else works throughout."""

import json
from pathlib import Path

import numpy as np
import pytest

import ocpkit as ok

SAMPLES = sorted((Path(__file__).parents[1] / "samples").glob("solution*.json"))
JUNK = [-1, 0, 1e308, "text", None, True, [], {}, [[]], [-1], [[1, 2], [3]], {"a": 1}, "NaN"]


def places(value, depth=5):
    """The path of keys to each entry, but only the first and the last of a list."""
    keys = list(value) if isinstance(value, dict) else []
    keys = sorted({0, len(value) - 1}) if isinstance(value, list) and value else keys
    for key in keys * (depth > 0):
        yield (key,)
        yield from ((key, *rest) for rest in places(value[key], depth - 1))


def damaged(text, place, junk):
    whole = part = json.loads(text)
    for key in place[:-1]:
        part = part[key]
    if junk is KeyError:
        del part[place[-1]]
    else:
        part[place[-1]] = junk
    return json.dumps(whole)


def use(path):
    """Load the file, and do with it all that needs no problem."""
    s = ok.load(path)
    for one in (s, *(s.scenarios or ())):
        str(one), one.table(), one.budgets, [one[name] for name in one]
    str(s.attempts), str(s.check), s.sensitivities, s.mesh, s.optima
    s.save(path)
    return s


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_no_damage_ends_in_a_raw_exception(sample, tmp_path):
    text, random, refused = sample.read_text(), np.random.default_rng(0), 0
    every, path = list(places(json.loads(text))), tmp_path / "s.json"
    for k in random.permutation(len(every))[:150]:
        path.write_text(damaged(text, every[k], [*JUNK, KeyError][random.integers(len(JUNK) + 1)]))
        try:
            with np.errstate(all="ignore"):
                use(path)
        except ok.InputError as error:
            refused += "s.json" in str(error)
    assert refused > 50


def test_a_number_in_place_of_a_list_is_named(tmp_path):
    (tmp_path / "s.json").write_text(damaged(SAMPLES[0].read_text(), ["parameter_values"], -1))
    with pytest.raises(ok.InputError, match="parameter_values"):
        ok.load(tmp_path / "s.json")
