"""Ready-made problems, written with the public interface alone."""

from ._ages import vaccination_by_age
from ._lockdown import lockdown
from ._regions import regions
from ._vaccination import vaccination

__all__ = ["lockdown", "regions", "vaccination", "vaccination_by_age"]
