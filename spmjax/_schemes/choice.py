"""Which scheme suits a model."""

from __future__ import annotations

from spmjax._errors import ModelError
from spmjax._language.dependencies import Dependencies
from spmjax._language.model import Model, is_zero
from spmjax._schemes.base import Scheme, features
from spmjax._schemes.cohort.scheme import Cohort
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._schemes.growing_grid import GrowingGrid

_OTHERWISE = (
    "at most two axes, with edges for an unbounded one (a plain call to solve finds them, as "
    "its `scheme`), or scheme=Individuals(capacity) with a key, which takes any model"
)


def _candidates(model: Model, reads: Dependencies | None) -> list[Scheme]:
    """Schemes in order of preference: those without numerical diffusion come first."""
    grid = FiniteVolume(64 if "two axes" in features(model) else 200)
    # Cohorts sample an initial cloud on two axes too coarsely for its histograms.
    if any(len(p.continuous) == 2 and not is_zero(p.initial) for p in model.populations.values()):
        return [grid, Cohort()]
    exponential = reads is not None and reads.grow_exponentially and bool(model.populations)
    return [Cohort(), *[GrowingGrid()] * exponential, grid]


def suitable_schemes(model: Model, reads: Dependencies | None) -> list[Scheme]:
    """The default schemes that can handle `model`, best first."""
    return [each for each in _candidates(model, reads) if each.handles(model)]


def generous(model: Model, scheme: Scheme) -> Scheme:
    """A default scheme for a run that is costly to compile again, or cannot be refined at all.

    On one axis, a grid twice as fine costs milliseconds, and often decides whether `rtol` is met.
    """
    is_cheap = isinstance(scheme, FiniteVolume) and "two axes" not in features(model)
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
