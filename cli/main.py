"""The command line. Nothing heavy is imported until a command runs."""

from __future__ import annotations

import argparse
import gc
import io
import json
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import NoReturn

from .. import __version__
from ..support.errors import InputError, OcpkitError, ProblemError

VERIFIED, NOT_SOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ProblemError(f"{message}. See '{self.prog} --help'.")


def _sizes(text: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected whole numbers such as 25,50, not {text!r}"
        ) from None


def _problem_options(parser: argparse.ArgumentParser, sizes: bool = False) -> None:
    parser.add_argument(
        "problem",
        metavar="NAME|model.py",
        help="a name from the catalogue or the suite, or a Python file",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a setting: a number, a fraction such as 1/24, a list such as 1,2,3, or a word",
    )
    parser.add_argument("--data", metavar="FILE.dat", help="the data of an abstract Pyomo model")
    parser.add_argument("--scenarios", metavar="FILE", help="a table of the uncertain parameters")
    parser.add_argument(
        "--risk", metavar="mean|worst|cvar:0.9", help="over the scenarios (default mean)"
    )
    parser.add_argument("--learn-at", metavar="TIME", help="when the scenario becomes known")
    parser.add_argument("--method", default="lgr", metavar="lgr|shooting")
    if sizes:
        explained = "50 by default; for 'suite' a list, by default 25,50,100"
        parser.add_argument("--intervals", type=_sizes, dest="sizes", metavar="N", help=explained)
    else:
        parser.add_argument("--intervals", type=int, metavar="N", help="fix the mesh")
    parser.add_argument("--degree", type=int, metavar="D", help="of LGR's polynomials")
    parser.add_argument("--scheme", choices=("radau", "gromov"), help="of LGR")
    parser.add_argument("--steps", type=int, metavar="M", help="of RK4 in a shooting interval")
    parser.add_argument("--integrator", choices=("rk4", "radau", "cvodes"), help="of shooting")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ocpkit",
        description="Optimal control under budgets, checked by an independent simulation.",
        epilog="Exit codes: 0 verified, 1 not solved, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"ocpkit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    listing = commands.add_parser(
        "list", help="list the catalogue and the suite, or show one problem"
    )
    listing.add_argument("problem", nargs="?", metavar="NAME|model.py")

    solve = commands.add_parser("solve", help="solve a problem and check the answer")
    _problem_options(solve)
    solve.add_argument("--warm-start", default="cold", metavar="ce|sweep|FILE")
    solve.add_argument(
        "--warm-option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a setting of the warm start",
    )
    solve.add_argument(
        "--starts", type=int, default=1, metavar="N", help="search for other optima from N starts"
    )
    solve.add_argument(
        "--vary",
        metavar="NAME=FROM:TO:COUNT",
        help="a parameter, or a budget's or constraint's limit",
    )
    solve.add_argument("--seed", type=int, default=0, help="of cross-entropy and of the starts")
    solve.add_argument("--tolerance", type=float, help="of the adaptive mesh (default 1e-6)")
    solve.add_argument(
        "--option", action="append", default=[], metavar="KEY=VALUE", help="an IPOPT option"
    )
    solve.add_argument("--binding", choices=("cyipopt", "casadi"))
    solve.add_argument("--time-limit", type=float, metavar="SECONDS")
    solve.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    solve.add_argument("--out", metavar="DIR", help="save the solution there as JSON, CSV and PNG")

    script = commands.add_parser("run", help="run a Pyomo script, with ocpkit in place of ipopt")
    script.add_argument(
        "--no-simulation", action="store_true", help="do not simulate discretised models"
    )
    script.add_argument("script", metavar="script.py")
    script.add_argument("arguments", nargs=argparse.REMAINDER, help="the script's own")

    study = commands.add_parser("study", help="run a study file, or resume it")
    study.add_argument("file", metavar="STUDY.toml|NAME", help="a file, or a shipped study")
    study.add_argument("--out", metavar="DIR", required=True)
    study.add_argument(
        "--jobs", type=int, metavar="N", help="local processes (default: one a core)"
    )
    study.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    study.add_argument("--retry-failed", action="store_true", help="run the failed rows again")

    export = commands.add_parser(
        "export",
        help="write an NLP as an AMPL .nl file; or with the name 'suite', a folder of them",
    )
    _problem_options(export, sizes=True)
    export.add_argument("out", metavar="OUT.nl|DIR")

    reproduce = commands.add_parser("reproduce", help="solve the catalogue and write a report")
    reproduce.add_argument("--out", metavar="DIR", default="results")
    reproduce.add_argument("--full", action="store_true", help="with the four papers' experiments")

    install = commands.add_parser(
        "install-cyipopt", help="build cyipopt against the IPOPT that CasADi ships"
    )
    install.add_argument("--rebuild", action="store_true", help="replace one that is installed")
    return parser


@contextmanager
def _without_collecting() -> Iterator[None]:
    """What the imports make lives as long as the process, so it is not searched for garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if words[:1] != ["run"]:  # a script's warnings are its own
        warnings.formatwarning = lambda message, *_, **__: f"ocpkit: warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' names may not fit its encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = _parser().parse_args(words)
        with _without_collecting() if arguments is None else nullcontext():
            command = import_module(f".{options.command.replace('-', '_')}", __package__)
        return VERIFIED if command.run(options) else NOT_SOLVED
    except KeyboardInterrupt:
        print("ocpkit: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115  (else Python fails again when it exits)
        return NOT_SOLVED
    except (OcpkitError, OSError) as error:
        bad = isinstance(error, ProblemError | InputError | OSError)
        print(f"ocpkit: {error}", file=sys.stderr)
        if "--json" in words:
            empty = {
                "objective": None,
                "verified": False,
                "iterations": 0,
                "seconds": 0,
                "binding": None,
            }
            print(
                json.dumps(
                    {**empty, "status": "bad input" if bad else "failed", "message": str(error)}
                )
            )
        return BAD_INPUT if bad else NOT_SOLVED
