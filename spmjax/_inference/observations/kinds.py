"""Every kind of data that can be fitted, with the function that binds it to a model."""

from collections.abc import Callable

from spmjax._data.census import Census
from spmjax._data.cycles import Cycles
from spmjax._data.histograms import Histograms
from spmjax._data.increments import Increments
from spmjax._data.log_likelihood import LogLikelihood
from spmjax._data.series import GrowthRate, Series
from spmjax._inference.observations import custom, increments, sampling, series
from spmjax._inference.observations.base import Observation
from spmjax._inference.observations.records.binding import bind_census, bind_cycles

KINDS: dict[type, Callable[..., Observation]] = {
    Histograms: sampling.bind,
    Series: series.bind,
    Increments: increments.bind,
    Cycles: bind_cycles,
    Census: bind_census,
    GrowthRate: series.bind_growth_rate,
    LogLikelihood: custom.bind,
}
