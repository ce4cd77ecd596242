import importlib.util
from types import SimpleNamespace

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

if not importlib.util.find_spec("nutpie"):
    from transcribe.epidemic import nuts

    def skipping(name):
        return pytest.importorskip(name, reason=f'needs {name}, of the extra "bayes"')

    # All of that extra is imported there, so whatever needs it skips, be it a command or a page.
    nuts.importlib = SimpleNamespace(import_module=skipping)
