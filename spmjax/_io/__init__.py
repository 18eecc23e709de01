"""Files in: `source` gives rows, `table` columns, `layouts` records, `bins` and `times` numbers."""

from spmjax._io.read import read_histograms

__all__ = ["read_histograms"]
