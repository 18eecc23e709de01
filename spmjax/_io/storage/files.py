"""`save` and `load`."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from spmjax._errors import ModelError
from spmjax._inference.fit import restored
from spmjax._inference.result.fit import Fit, Fits
from spmjax._io.storage.absent import Absent, ModelOutline
from spmjax._io.storage.answers import SavedFit
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._results import archive
from spmjax._results.archive import Fields, PathLike, Unknown
from spmjax._results.distribution import Distribution
from spmjax._results.report import Report

if TYPE_CHECKING:
    from spmjax._inference.arguments import Study
    from spmjax._io.storage.kinds import Kind


def save(path: PathLike, result: object) -> None:
    """Writes a result or data to a file, from which `load` brings it back.

    The file takes the place of an older one only once it is complete. It holds numbers and names,
    and no code: not the model's rates, nor a prior or a selectivity. Keep the script for those.

    Args:
        path: The file's name, which is used as it is. The usual ending is ".spm".
        result: Any result or data, or a dict or a list of them, with numbers and strings too.

    Example:
        >>> import pathlib, tempfile, spmjax as spm
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "clams.spm")
        ...     spm.save(path, spm.Histograms([0, 5, 10], [3, 4], unit="mm"))
        ...     spm.load(path)
        Histograms: 1 x 2 bins, 0 to 10 mm, 7 counted
    """
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise TypeError("The file's name comes first, as in save('run.spm', result).")
    _require_result(result)
    archive.write(path, result, _described)


def load(
    path: PathLike,
    model: Model | None = None,
    *,
    params: Params | None = None,
    data: Study | Sequence[Study] | None = None,
) -> Any:
    """Reads what `save` wrote. Nothing in the file is run, so it is safe to load another's.

    Without the model a result still prints, plots, exports, and gives `counts` and `interval`.

    Args:
        path: The file.
        model: The model that gave the result. With it, a fit can go on to `band`, `profile`,
            `bootstrap` and `sample`. The fit is checked against the likelihood that was saved.
        params: The marked parameters given to `fit`. They are needed, with the model, only if they
            hold code: a prior, or a network.
        data: Likewise the data, if they hold a function such as a selectivity. For the result of
            `fit_many`, the list of data sets.

    Raises:
        ValueError: If the file is damaged, or is from a newer version that stores more.
    """
    if not (model is None or isinstance(model, Model)):
        raise TypeError(f"model must be a Model, not {type(model).__name__}.")
    if model is None and not (params is None and data is None):
        raise TypeError("params and data are of use only with the model. Pass that too.")
    strangers: list[ModelOutline] = []
    content = archive.read(path, functools.partial(_built, model, strangers))
    if model is None:
        return content
    if strangers:
        raise ModelError(
            f"The file is from a model with the populations and axes {strangers[0].axes}, but this "
            f"one has {ModelOutline.of(model).axes}. Pass the right model, or none."
        )
    return _with_model(content, model, params, data)


def _kinds() -> dict[str, Kind]:
    # The table refers to the package's public names, so it cannot be imported along with them.
    from spmjax._io.storage.kinds import KINDS

    return KINDS


def _kind_of(value: object) -> str | None:
    """Only these very classes count: a user's subclass has behaviour that a file cannot hold."""
    from spmjax._io.storage.kinds import Posterior

    cls = Posterior if Posterior.matches(value) else type(value)
    if cls.__module__ == SavedFit.__module__:
        cls = cls.__bases__[-1]
    return next((name for name, kind in _kinds().items() if kind.cls is cls), None)


def _require_result(value: object) -> None:
    plain = jax.Array | np.ndarray | np.generic | int | float | complex | str | None
    if _kind_of(value) is not None:  # ArviZ's result is a mapping too.
        return
    if isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            _require_result(part)
    elif not isinstance(value, plain):
        hint = "A model is code, so keep its script. " * isinstance(value, Model)
        raise TypeError(
            f"save cannot store a {type(value).__name__}. {hint}It takes spmjax's results and "
            "data, arrays, numbers and strings, and dicts and lists of them."
        )


def _described(value: object) -> tuple[str, Fields]:
    if isinstance(value, Model):
        value = ModelOutline.of(value)
    if (name := _kind_of(value)) is None:
        if isinstance(value, Report | Distribution):
            raise TypeError(f"save cannot store a {type(value).__name__}. Use to_xarray instead.")
        leaves = jax.tree_util.tree_leaves_with_path(value)
        arrays = {
            jax.tree_util.keystr(path, simple=True, separator="."): leaf
            for path, leaf in leaves
            if isinstance(leaf, jax.Array | np.ndarray)
        }
        text = repr(value)
        if hasattr(value, "__code__") and hasattr(value, "__name__"):
            text = f"<function {value.__name__}>"
        name, value = "absent", Absent(text, arrays or None)
    return name, _kinds()[name].fields_of(value)


def _built(model: Model | None, strangers: list[ModelOutline], name: str, fields: Fields) -> object:
    if name not in _kinds():
        raise Unknown(f"a {name!r}")
    # What the user's `save` function returned in a class of their own comes back as a dict.
    if isinstance(fields.get("saved"), Absent):
        fields["saved"] = fields["saved"].arrays
    # The distributions of a cell cycle have models of their own, such as one of ages.
    if model is not None and "model" in fields and name != "shares":
        theirs, mine = fields["model"].axes, ModelOutline.of(model).axes
        if theirs == mine:
            fields["model"] = model
        elif any(mine.get(population) != axes for population, axes in theirs.items()):
            strangers.append(fields["model"])
    return _kinds()[name].build(fields)


def _with_model(content: object, model: Model, params: Params | None, data: object) -> object:
    """`content` with each fit in it able to go on."""
    if isinstance(content, SavedFit):
        return _resumed(content, model, params, data)
    if isinstance(content, Fits):
        datasets = [None] * len(content) if data is None else data
        if not isinstance(datasets, Sequence) or len(datasets) != len(content):
            raise ValueError(f"data must be the list of all {len(content)} data sets.")
        pairs = zip(content, datasets, strict=True)
        return Fits([_resumed(fit, model, params, own) for fit, own in pairs])
    if isinstance(content, dict):
        return {key: _with_model(part, model, params, data) for key, part in content.items()}
    if type(content) is list or type(content) is tuple:
        return type(content)(_with_model(part, model, params, data) for part in content)
    return content


def _resumed(saved: Fit, model: Model, params: Params | None, data: object) -> Fit:
    if not (isinstance(saved, SavedFit) and saved.converged):
        return saved
    given = {"params": params, "data": data}
    arguments = saved._arguments | {name: v for name, v in given.items() if v is not None}
    # Those that the user wrote were not stored, and the fit can go on without them.
    derived = arguments.get("derived", {})
    arguments["derived"] = {} if _absent_in(derived) else derived
    for name in given:
        if code := _absent_in(arguments[name]):
            raise ModelError(
                f"The {name} of this fit held {code[0]}, and a file holds no code. Pass them as "
                f"they were given to fit: load(path, model, {name}=...)."
            )
    if code := _absent_in(saved.scheme):
        raise ModelError(
            f"The fit used {code[0]}, which a file cannot hold. Load it without model."
        )
    fit = restored(model, arguments, saved.scheme, saved._fields["optimum"])
    precision = float(np.finfo(jax.numpy.result_type(float)).eps) ** 0.5
    if not math.isclose(fit.log_likelihood, saved.log_likelihood, rel_tol=precision, abs_tol=0.01):
        raise ModelError(
            f"With this model the log-likelihood is {fit.log_likelihood:.8g}, but the fit had "
            f"{saved.log_likelihood:.8g}. A rate, the data, the precision or the numerical method "
            "has changed since. Restore it, or load without the model, or fit again from `params`."
        )
    return fit


def _absent_in(value: object) -> list[Absent]:
    if isinstance(value, Absent):
        return [value]
    parts: Iterable[object] = value if isinstance(value, list | tuple) else ()
    if isinstance(value, Mapping):
        parts = value.values()
    elif name := _kind_of(value):
        parts = _kinds()[name].fields_of(value).values()
    return [each for part in parts for each in _absent_in(part)]
