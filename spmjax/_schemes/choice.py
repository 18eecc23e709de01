"""Which scheme suits a model."""

from __future__ import annotations

from spmjax._errors import ModelError
from spmjax._language.model import Model
from spmjax._schemes.base import Scheme, features
from spmjax._schemes.cohort.scheme import Cohort
from spmjax._schemes.finite_volume.scheme import FiniteVolume


def _candidates(model: Model) -> list[Scheme]:
    """Schemes in order of preference."""
    grid = FiniteVolume(64 if "two axes" in features(model) else 200)
    structured = any(population.axes for population in model.populations.values())
    return [grid, Cohort()] if structured else [Cohort()]


def checked_scheme(model: Model, scheme: Scheme | None) -> Scheme:
    """`scheme` if it can handle `model`, or a suitable one if it is None."""
    if scheme is not None and not isinstance(scheme, Scheme):
        raise ModelError(f"scheme must be one such as FiniteVolume(200), not {scheme!r}.")
    if scheme is not None and scheme.handles(model):
        return scheme
    candidates = _candidates(model)
    suitable = next((each for each in candidates if each.handles(model)), None)
    if scheme is None and suitable is not None:
        return suitable
    refusals = [
        f"{type(each).__name__} cannot handle {each._refusal(model)}"
        for each in ([scheme] if scheme else candidates)
    ]
    remedy = f"Use scheme={suitable!r}." if suitable else "Bound the axes, or use fewer of them."
    raise ModelError(f"{'; '.join(refusals)}, which this model has. {remedy}")
