"""A run is measured against the memory of its container, not only that of the machine."""

import pytest

from spmjax._solving.limits import memory_limit


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "5000"}),
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max"}),
        ("4:cpu:/x\n3:memory:/docker/a", {"memory/memory.limit_in_bytes": "5000"}),
        ("3:memory:/job", {"memory/job/memory.limit_in_bytes": "5000", "x/memory.max": "1"}),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, groups, files):
    assert memory_limit(tmp_path) > 1e8
    written = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (written | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory_limit(tmp_path) == 5000
