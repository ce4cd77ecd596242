"""The two papers' studies. Each returns its report and its table of claims."""

from . import lockdown, vaccination

STUDIES = {"vaccination": vaccination.study, "lockdown": lockdown.study}
