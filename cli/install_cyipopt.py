"""`ocpkit install-cyipopt`: build upstream cyipopt against the IPOPT inside the CasADi wheel."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

_REQUIREMENT = "cyipopt>=1.7,<2"


def run(_: Namespace) -> bool:
    reason = None if _works() else _obstacle() or _build()
    if reason:
        print(
            f"cyipopt is not installed: {reason}\nocpkit will reach the same IPOPT through "
            f"CasADi's binding instead."
        )
    else:
        print("cyipopt is installed, and ocpkit will use it.")
    return not reason


def _works() -> bool:
    test = "import cyipopt; assert cyipopt.IPOPT_VERSION >= (3, 13)"
    return subprocess.run([sys.executable, "-c", test], capture_output=True).returncode == 0


def _casadi_folder() -> Path:
    spec = find_spec("casadi")
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent


def _obstacle() -> str | None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if os.name != "posix":
        return "it is built on Linux and macOS only."
    if shutil.which(compiler) is None:
        return f"it needs a C compiler, and '{compiler}' was not found."
    if not (Path(sysconfig.get_path("include")) / "Python.h").exists():
        return "it needs Python's header files (python3-dev on Debian)."
    if not (_casadi_folder() / "include" / "coin-or").is_dir():
        return "this CasADi has no IPOPT headers."
    return None


def _build() -> str | None:
    print("Building cyipopt, which takes about half a minute.", flush=True)
    casadi = _casadi_folder()
    with tempfile.TemporaryDirectory() as folder:
        # cyipopt's build asks pkg-config where IPOPT is. A two-line script answers in its place, so
        # pkg-config need not be installed. The answer is split at spaces, so it names a link to
        # CasADi's folder, whose own path may contain some.
        link, script = Path(folder, "casadi"), Path(folder, "pkg-config")
        link.symlink_to(casadi)
        script.write_text(
            f"#!/bin/sh\necho {shlex.quote(f'-I{link}/include/coin-or -L{link} -lipopt')}\n"
        )
        script.chmod(0o755)
        environment = {
            **os.environ,
            "PATH": folder + os.pathsep + os.environ.get("PATH", ""),
            "LDFLAGS": f"{os.environ.get('LDFLAGS', '')} {shlex.quote(f'-Wl,-rpath,{casadi}')}",
        }
        # A cached wheel would point at the CasADi of another environment.
        pip = [
            "-m",
            "pip",
            "install",
            "--no-cache-dir",
            "--no-deps",
            "--force-reinstall",
            "--no-binary",
            "cyipopt",
        ]
        result = subprocess.run(
            [sys.executable, *pip, _REQUIREMENT], env=environment, capture_output=True, text=True
        )
    if result.returncode:
        errors = [line.strip() for line in result.stderr.splitlines() if "error" in line.lower()]
        return "its build failed.\n    " + "\n    ".join(
            errors[-4:] or result.stderr.splitlines()[-4:]
        )
    return None if _works() else "it was built, but does not import."
