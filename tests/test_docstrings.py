"""Every public function and class explains each of its arguments, and its examples run."""

import doctest
import inspect
import re

import pytest

import ocpkit as ok

#: Users get these from ocpkit and never build them, so their docstrings list attributes instead.
RESULTS = ("BudgetUse", "HorizonCheck", "NLP", "Simulation", "Solution", "StudyResult", "WarmStart")
RESULTS += ("Evaluation", "Run", "Scenario", "Worth")
RESULTS += ("Frontier", "Prepared", "Replanning")
#: Of a class, the methods that the manual shows. The others serve ocpkit itself.
METHODS = {
    "Problem": [
        name
        for base in ok.Problem.__mro__
        if base.__name__ in ("Problem", "Events")
        for name in vars(base)
        if name[0] != "_" and name != "model"
    ],
    "Simulation": ["table", "to_csv", "plot", "load_into", "costate"],
    "Solution": ["derivative", "hamiltonian", "pontryagin_residual", "switching_function", "save"],
    "Frontier": ["plot", "to_csv"],
    "Prepared": ["solve"],
    "Evaluation": ["quantile", "risk", "plot"],
    "NLP": ["solve", "start", "at", "handover", "solution", "to_casadi", "to_cyipopt", "write_nl"],
    "StudyResult": [name for name in vars(ok.StudyResult) if name[0] != "_"],
    "HorizonCheck": [name for name in vars(ok.HorizonCheck) if name[0] != "_"],
    "suite": ["names", "load", "entry", "reference"],
    "catalogue": ["names", "load", "entry", "reference"],
    "ce": [n for n, v in vars(ok.ce).items() if n[0] != "_" and inspect.getmodule(v) is ok.ce],
}
PUBLIC = {
    **{name: getattr(ok, name) for name in ok.__all__},
    **{f"{o}.{name}": getattr(getattr(ok, o), name, None) for o in METHODS for name in METHODS[o]},
}
PUBLIC = {n: v for n, v in PUBLIC.items() if inspect.isfunction(v) or inspect.isclass(v)}


def section(thing, title):
    """The names that a NumPy-style section of a docstring describes."""
    found = re.search(
        rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", inspect.getdoc(thing), re.M | re.S
    )
    entries = re.findall(r"^(\S.*)\n +\S", found[1], re.M) if found else []
    return {name.strip(" *") for entry in entries for name in entry.split(" : ")[0].split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_the_result_are_described(name):
    thing = PUBLIC[name]
    assert thing.__doc__
    if name in RESULTS or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        assert name not in RESULTS or section(thing, "Attributes")
        return
    signature = inspect.signature(thing)
    arguments = set(signature.parameters) - {"self", "args", "kwargs"}
    assert section(thing, "Parameters") - {"args", "kwargs"} == arguments
    if inspect.isfunction(thing) and signature.return_annotation != "None":
        assert section(thing, "Returns")


@pytest.mark.parametrize(
    "name", [n for n, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")]
)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"ok": ok}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert outcome.attempted and not outcome.failed
