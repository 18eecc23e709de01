"""The textbook schemes for populations with one axis."""

from spmjax._schemes.classical.box import Box
from spmjax._schemes.classical.characteristics import Characteristics
from spmjax._schemes.classical.lax_wendroff import LaxWendroff
from spmjax._schemes.classical.upwind import Upwind

__all__ = ["Box", "Characteristics", "LaxWendroff", "Upwind"]
