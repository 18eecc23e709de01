"""Which scheme suits a model."""

from __future__ import annotations

import math

from spmjax._errors import ModelError
from spmjax._language.dependencies import Dependencies
from spmjax._language.model import Model, is_zero
from spmjax._schemes.base import Scheme, features
from spmjax._schemes.cohort.classes import sorts
from spmjax._schemes.cohort.refusals import placed_by_class
from spmjax._schemes.cohort.scheme import Cohort
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._schemes.growing_grid import GrowingGrid

_OTHERWISE = (
    "at most two axes, with edges for an unbounded one (a plain call to solve finds them, as "
    "its `scheme`), or scheme=Individuals(capacity) with a key, which takes any model"
)


# Growth across this ratio of sizes is taken to be stiff. As a power of size, it crosses a cell
# tens of times as fast at one end as at the other.
_STIFF_RANGE = 1e4


def implicit_grid(model: Model, reads: Dependencies | None, cells: int) -> FiniteVolume | None:
    """Geometric cells and implicit steps, if individuals grow through many decades of size."""
    spans = {
        (name, axis): upper / lower
        for name, population in model.populations.items()
        for axis, (lower, upper) in population.continuous.items()
        if lower > 0 and upper < math.inf
    }
    grows = lambda name: not is_zero(model.populations[name].growth)
    is_stiff = any(span >= _STIFF_RANGE and grows(name) for (name, _), span in spans.items())
    if not is_stiff or (reads is not None and reads.grow_exponentially):
        return None
    wide = [key for key, span in spans.items() if span >= 100]
    every = len(wide) == sum(len(each.continuous) for each in model.populations.values())
    spacing = "geometric" if every else dict.fromkeys(wide, "geometric")
    if "two axes" not in features(model):
        decades = max(math.log10(span) for (name, _), span in spans.items() if grows(name))
        cells = max(cells, 16 * round(cells * decades / 96))  # As fine as over six decades.
    grid = FiniteVolume(cells, spacing, implicit=True)
    return grid if grid.handles(model) else None


def _classes_need_a_grid(model: Model) -> bool:
    """Whether cohorts might refuse the model's classes, or cost the square of their number."""
    has_both = lambda name: model.populations[name].classes and model.populations[name].continuous
    paired = (
        callable(each.kernel) and has_both(each.population) for each in model.integrals.values()
    )
    moved = (f.reads_source and sorts(model, f) and has_both(f.source) for f in model.records)
    return any(paired) or any(moved) or bool(placed_by_class(model))


def _candidates(model: Model, reads: Dependencies | None) -> list[Scheme]:
    """Schemes in order of preference: those without numerical diffusion come first."""
    cells = 64 if "two axes" in features(model) else 200
    grids: list[Scheme] = [*filter(None, [implicit_grid(model, reads, cells)]), FiniteVolume(cells)]
    if _classes_need_a_grid(model) and "three or more axes" not in features(model):
        return grids
    # Cohorts sample an initial cloud on two axes too coarsely for its histograms.
    if any(len(p.continuous) == 2 and not is_zero(p.initial) for p in model.populations.values()):
        return [*grids, Cohort()]
    exponential = reads is not None and reads.grow_exponentially and bool(model.populations)
    return [Cohort(), *[GrowingGrid()] * exponential, *grids]


def suitable_schemes(model: Model, reads: Dependencies | None) -> list[Scheme]:
    """The default schemes that can handle `model`, best first."""
    return [each for each in _candidates(model, reads) if each.handles(model)]


def generous(model: Model, scheme: Scheme) -> Scheme:
    """A default scheme for a run that is costly to compile again, or cannot be refined at all.

    On one axis, a grid twice as fine costs milliseconds, and often decides whether `rtol` is met.
    """
    is_cheap = isinstance(scheme, FiniteVolume) and "two axes" not in features(model)
    is_cheap &= "Classes" not in features(model)
    return scheme.refined() if is_cheap else scheme


def checked_scheme(
    model: Model, scheme: Scheme | None, reads: Dependencies | None = None
) -> Scheme:
    """`scheme` if it can handle `model`, or a suitable one if it is None."""
    if scheme is not None and not isinstance(scheme, Scheme):
        raise ModelError(f"scheme must be one such as FiniteVolume(200), not {scheme!r}.")
    if scheme is not None and scheme.handles(model):
        return scheme
    candidates, suitable = _candidates(model, reads), suitable_schemes(model, reads)
    if scheme is None and suitable:
        return suitable[0]
    refusals = [
        f"{type(each).__name__} cannot handle {each._refusal(model)}"
        for each in ([scheme] if scheme else candidates)
    ]
    remedy = " or ".join(f"scheme={each!r}" for each in suitable) or _OTHERWISE
    raise ModelError(f"{'; '.join(refusals)}, which this model has. Use {remedy}.")
