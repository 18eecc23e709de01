"""Fails if a public name, argument or default of an earlier release has gone or changed.

    python .ci/check_api.py

Public means listed in the `__all__` of spmjax or of one of its public modules.
"""

from __future__ import annotations

import sys
from pathlib import Path

import griffe

RELEASES = ("3b7d6b1", "5253787")
# Results that only spmjax can build, since their constructors take its private classes.
NEVER_CALLED = tuple(f".{name}.__init__" for name in ("Bifurcation", "Bootstrap", "Fit"))
# Defaults that are written differently and do the same. `time_unit=None` still gives dates in years
# and durations in hours; it lets an explicit "year" apply to durations too.
SAME_DEFAULTS = {("read_histograms", "time_unit")}
ROOT = Path(__file__).resolve().parents[1]


def is_private_base(change: griffe.Breakage, release: griffe.Module) -> bool:
    """Whether a class has only lost a base that users never had. Its members are checked apart."""
    if change.kind is not griffe.BreakageKind.CLASS_REMOVED_BASE:
        return False
    paths = (base.canonical_path.rpartition(".") for base in change.old_value)
    return all(
        home.startswith("spmjax._") and name not in release.exports for home, _, name in paths
    )


def main() -> int:
    now, broken = griffe.load("spmjax", search_paths=[ROOT], resolve_aliases=True), []
    for release in RELEASES:
        then = griffe.load_git("spmjax", ref=release, repo=ROOT, resolve_aliases=True)
        broken += [
            f"Since {release}: {change.obj.path}: {change.explain()}"
            for change in griffe.find_breaking_changes(then, now)
            # How an attribute gets its value is not a part of the API.
            if change.kind is not griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE
            and not change.obj.path.endswith(NEVER_CALLED)
            and not is_private_base(change, then)
            and not (
                change.kind is griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT
                and (change.obj.name, change.old_value.name) in SAME_DEFAULTS
            )
        ]
    print("\n".join(broken) or f"The public API keeps all of {', '.join(RELEASES)}.")
    return int(bool(broken))


if __name__ == "__main__":
    sys.exit(main())
