"""A container's CPU quota, read from mock /proc and /sys folders."""

import math
import os

import pytest

import jaxcc
from jaxcc.runtime import devices as cores

V2 = "30 23 0:26 {} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "33 32 0:30 {} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct"
CPUSET = "35 32 0:32 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset"


def v1(group, quota):
    return {f"{group}/cpu.cfs_quota_us": quota, f"{group}/cpu.cfs_period_us": "100000"}


def machine(root, groups, mounts, files):
    every = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **every}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")
    return root


CASES = {
    "v2": ("0::/", V2.format("/"), {"cpu.max": "150000 100000"}, 1.5),
    "v2 unlimited": ("0::/", V2.format("/"), {"cpu.max": "max 100000"}, math.inf),
    "v2 nested": (
        "0::/a/b/c",
        V2.format("/"),
        {
            "a/cpu.max": "100000 50000",
            "a/b/cpu.max": "400000 100000",
            "a/b/c/cpu.max": "max 100000",
            "a/other/cpu.max": "1000 100000",
        },
        2,
    ),
    "v2 outside the namespace": ("0::/../a", V2.format("/"), {"cpu.max": "1 1"}, math.inf),
    "v1 in a container": (
        "4:cpuset:/x\n3:cpu,cpuacct:/docker/f0",
        V1.format("/docker/f0"),
        v1("cpu,cpuacct", "50000"),
        0.5,
    ),
    "v1 nested, beside v2": (
        "3:cpu,cpuacct:/a/b\n0::/",
        "\n".join([CPUSET, V1.format("/"), V2.format("/")]),
        v1("cpu,cpuacct/a", "300000") | v1("cpu,cpuacct/a/b", "-1") | v1("cpuset", "1"),
        3,
    ),
    "v1 of another group": ("3:cpu:/a", V1.format("/b"), v1("cpu,cpuacct", "1"), math.inf),
    "garbage": (
        "what\n0::/a/b",
        "what\n - \n" + V2.format("/"),
        {"cpu.max": "400000 100000", "a/cpu.max": "1 0", "a/b/cpu.max": "x y z"},
        4,
    ),
    "unreadable": ("0::/a", V2.format("/"), {"cpu.max": "2 1", "a/cpu.max/folder": ""}, 2),
}


@pytest.mark.parametrize(("groups", "mounts", "files", "quota"), CASES.values(), ids=CASES)
def test_the_quota_is_the_least_of_the_groups(tmp_path, groups, mounts, files, quota):
    assert cores.cpu_quota(machine(tmp_path, groups, mounts, files)) == quota


def test_the_files_are_read_once_and_need_not_exist(tmp_path):
    assert cores.cpu_quota(tmp_path / "windows") == math.inf
    assert cores.cpu_quota(machine(tmp_path, *CASES["v2"][:3])) == 1.5
    (tmp_path / "sys/fs/cgroup/cpu.max").unlink()
    assert cores.cpu_quota(tmp_path) == 1.5


@pytest.mark.parametrize(("quota", "count"), [(0.1, 1), (1.5, 2), (3, 3), (64, 8), (math.inf, 8)])
def test_workers_keep_to_the_quota_and_the_affinity(monkeypatch, quota, count):
    monkeypatch.setattr(cores, "cpu_quota", lambda: quota)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)), raising=False)
    with jaxcc.using(device="cpu:0") as settings:
        assert settings.workers == count
    monkeypatch.delattr(os, "sched_getaffinity")  # as on Windows and macOS
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    assert cores.available_cores() == count
