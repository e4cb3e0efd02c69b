"""`ocpkit list`."""

from __future__ import annotations

from argparse import Namespace

from ..formulations import catalogue


def run(options: Namespace) -> bool:
    if options.problem is None:
        for name in catalogue.names():
            print(f"{name:<17} {catalogue.entry(name).title}")
        print("\n'ocpkit list NAME' shows a problem's equations and its --set keys.")
        return True
    from ..formulations.sources import is_file, open_problem

    print(open_problem(options.problem)[0])
    if not is_file(options.problem):
        entry = catalogue.entry(options.problem)
        print(f"\nSource: {entry.source}\nReference optimum: {catalogue.reference(entry.name)}")
        print("Settings, for --set:")
        for key, value in entry.settings.items():
            print(
                f"    {key} = {value}"
                + (f"    ASSUMED: {entry.assumed[key]}" if key in entry.assumed else "")
            )
    return True
