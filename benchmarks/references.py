"""Every reference value of the catalogue, by both methods with default settings."""

from __future__ import annotations

import sys

import ocpkit as ok


def allowed(value: float, settings: dict[str, float]) -> float:
    """2e-6 relative, or one unit in the last digit; the richest budgets are known only to 1e-3."""
    if settings.get("budget", 0) >= 1e7:
        return 1e-3 * value
    return max(2e-6 * value, 10.0 ** -len(repr(value).partition(".")[2]))


def main() -> int:
    missed = 0
    for name in ok.catalogue.names():
        for row in ok.catalogue.entry(name).references:
            settings, expected = row.get("at", {}), row["objective"]
            for method in (ok.LGR(), ok.MultipleShooting()):
                s = ok.solve(ok.catalogue.load(name, **settings), method, throw=False)
                met = s.verified and abs(s.objective - expected) <= allowed(expected, settings)
                missed += not met
                print(
                    f"{'met' if met else 'MISSED'}: {name} {settings} {method.name} "
                    f"{s.objective:.8g} ({expected}), {s.seconds:.1f} s",
                    flush=True,
                )
    return missed


if __name__ == "__main__":
    sys.exit(main())
