"""A container's limits on memory and on processors, in both versions of control groups."""

import math
import os

import pytest

from transcribe.model import groups, memory
from transcribe.model.clock import cores


@pytest.fixture
def container(membership, files, tmp_path, monkeypatch):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(groups, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(groups, "_GROUPS", tmp_path)
    groups.processor_limit.cache_clear()
    yield
    groups.processor_limit.cache_clear()


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/", {"memory.max": "3000000"}, 3e6),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "2000000", "memory.max": "9e"}, 2e6),
        ("3:cpu:/a\n2:memory:/docker/a", {"memory/memory.limit_in_bytes": "1000000"}, 1e6),
        ("0::/a", {"a/memory.max": "max", "b/memory.max": "1000000"}, math.inf),
        ("nonsense", {}, math.inf),
    ],
)
def test_the_limit_on_memory(container, limit, monkeypatch):
    monkeypatch.setattr(memory, "_held", lambda: (0, 0))
    for name in ("_physical", "_address_space"):
        monkeypatch.setattr(memory, name, lambda: math.inf)
    assert memory.available()[0] == limit


def separate(quota):
    return {"cpu/cpu.cfs_quota_us": quota, "cpu/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "files", "count"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "200000 50000"}, 4),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/a", separate("200000"), 2),
        ("2:cpu,cpuacct:/", separate("-1"), 64),
        ("0::/", {"cpu.max": "1"}, 64),
    ],
)
def test_the_quota_of_processors(container, count, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert cores() == count
