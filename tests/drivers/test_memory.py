"""Free memory in a container is its limit less its use, with the file cache counted as free."""

import types

import psutil
import pytest

from gnejax import memory

MB = 10**6
VERSIONS = {
    1: ("4:memory:/{}", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("0::/{}", "", "memory.max", "memory.current", ""),
}


@pytest.fixture(params=VERSIONS, ids="cgroup v{}".format)
def container(request, tmp_path, monkeypatch):
    """Writes the accounts of a control group, on a host with 64 GB free."""
    line, controller, limit_file, usage_file, prefix = VERSIONS[request.param]
    (tmp_path / "membership").write_text("1:cpu:/other\n" + line.format("pod/job") + "\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    host = types.SimpleNamespace(available=64_000 * MB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: host)

    def write(limit, used, cache=0, group=""):
        folder = tmp_path / controller / group
        folder.mkdir(parents=True, exist_ok=True)
        (folder / limit_file).write_text(f"{limit}\n")
        (folder / usage_file).write_text(f"{used}\n")
        files = f"{prefix}active_file {cache // 4}\n{prefix}inactive_file {3 * cache // 4}\n"
        (folder / "memory.stat").write_text(f"{prefix}shmem {used // 2}\n{files}")

    return write


def test_what_is_in_use_is_not_free(container):
    container(4000 * MB, 3900 * MB)
    assert memory.available_bytes() == 100 * MB
    with pytest.raises(MemoryError, match=r"would take 1\.00 GB, but 0\.10 GB is available"):
        memory.require(1000 * MB, "This", "Ask for less.")


def test_the_file_cache_is_free(container):
    container(4000 * MB, 3900 * MB, cache=1000 * MB)
    assert memory.available_bytes() == 1100 * MB


def test_the_tightest_of_the_nested_groups_counts(container):
    container(4000 * MB, 1000 * MB, group="pod/job")
    assert memory.available_bytes() == 3000 * MB
    container(8000 * MB, 7500 * MB, group="pod")
    assert memory.available_bytes() == 500 * MB


@pytest.mark.parametrize("unlimited", ["max", 2**63 - 4096])
def test_with_no_limit_the_host_counts(container, unlimited):
    container(unlimited, 3900 * MB)
    assert memory.available_bytes() == 64_000 * MB
