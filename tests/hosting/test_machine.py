"""The size of the machine, and the limits of a container, read from made-up cgroup trees."""

import os

import pytest

from expmip._base import _machine
from expmip._base._machine import usable_cores, usable_memory
from expmip._hosting._workers import _sources as _workers

MIB = 2**20
PHYSICAL = 2**36
V2 = "30 24 0:26 / /cg rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"


def v1(top="/"):
    return (
        "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"33 32 0:30 {top} /cg/cpuset rw - cgroup cgroup rw,cpuset\n"
        f"34 32 0:31 {top} /cg/cpu,cpuacct rw master:9 - cgroup cgroup rw,cpu,cpuacct\n"
        f"36 32 0:33 {top} /cg/memory rw - cgroup cgroup rw,memory\n"
        "42 32 0:39 / /cg/unified rw - cgroup2 cgroup2 rw\n"
    )


@pytest.fixture
def limits(tmp_path, monkeypatch):
    """Of a machine with 64 GiB and 16 cores, given its files."""
    monkeypatch.setattr(_machine, "_physical_memory", lambda: PHYSICAL)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)

    def read(groups, mounts, files):
        files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **files}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n", newline="\n")
        return usable_memory(tmp_path), usable_cores(tmp_path)

    return read


def test_the_size_of_this_machine_is_found(tmp_path):
    size = usable_memory(tmp_path)
    assert _machine.fills_memory(0.51 * size) and not _machine.fills_memory(64 * MIB)
    assert size == pytest.approx(pytest.importorskip("psutil").virtual_memory().total, rel=0.01)


def test_version_2_in_a_container(limits):
    files = {"cg/memory.max": 512 * MIB, "cg/cpu.max": "250000 100000"}
    assert limits("0::/", V2, files) == (512 * MIB, 3)


@pytest.mark.skipif(os.name == "nt", reason="needs a colon in a folder's name")
def test_the_tightest_ancestor_counts_and_a_sibling_does_not(limits):
    files = {
        "cg/pods/memory.max": 300 * MIB,
        "cg/pods/cpu.max": "800000 100000",
        "cg/pods/a:b/memory.max": 900 * MIB,
        "cg/pods/a:b/cpu.max": "100000 50000",
        "cg/pods/a:b/job/memory.max": "max",
        "cg/pods/a:b/job/cpu.max": "max 100000",
        "cg/pods/other/memory.max": MIB,
        "cg/pods/other/cpu.max": "1000 100000",
    }
    assert limits("0::/pods/a:b/job", V2, files) == (300 * MIB, 2)


def test_a_throttle_and_a_fraction_of_a_core(limits):
    files = {"cg/memory.max": "max", "cg/memory.high": 64 * MIB, "cg/cpu.max": "5000 100000"}
    assert limits("0::/", V2, files) == (64 * MIB, 1)


@pytest.mark.parametrize(("top", "folder"), [("/", "docker/1f/"), ("/docker/1f", "")])
def test_version_1_on_the_host_and_in_a_container(limits, top, folder):
    groups = "5:cpuset:/\n4:memory:/docker/1f\n2:cpu,cpuacct:/docker/1f\n0::/"
    files = {
        f"cg/memory/{folder}memory.limit_in_bytes": 256 * MIB,
        f"cg/cpu,cpuacct/{folder}cpu.cfs_quota_us": 400000,
        f"cg/cpu,cpuacct/{folder}cpu.cfs_period_us": 100000,
    }
    assert limits(groups, v1(top), files) == (256 * MIB, 4)


def test_version_1_tells_of_hidden_ancestors(limits):
    files = {"cg/memory/memory.stat": f"cache 4096\nhierarchical_memory_limit {MIB}\nrss 12"}
    assert limits("4:memory:/pod/job", v1("/pod/job"), files) == (MIB, 16)


def test_a_space_in_the_mount_point(limits):
    mounts = V2.replace("/cg", r"/my\040groups")
    assert limits("0::/", mounts, {"my groups/memory.max": MIB}) == (MIB, 16)


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        ("0::/", V2, {"cg/memory.max": "max", "cg/cpu.max": "max 100000"}),
        ("0::/", V2, {"cg/memory.max": 2 * PHYSICAL, "cg/cpu.max": "6400000 100000"}),
        ("0::/", V2, {"cg/memory.max": "", "cg/cpu.max": "100000 0"}),
        ("0::/../elsewhere", V2, {"cg/memory.max": MIB}),
        (
            "4:memory:/\n2:cpu,cpuacct:/",
            v1(),
            {
                "cg/memory/memory.limit_in_bytes": 2**63 - 4096,
                "cg/cpu,cpuacct/cpu.cfs_quota_us": -1,
                "cg/cpu,cpuacct/cpu.cfs_period_us": 100000,
            },
        ),
        ("nonsense", "more - nonsense", {}),
    ],
)
def test_without_a_limit_the_whole_machine_counts(limits, groups, mounts, files):
    assert limits(groups, mounts, files) == (PHYSICAL, 16)


def test_a_system_without_proc(limits, tmp_path):
    assert (usable_memory(tmp_path), usable_cores(tmp_path)) == (PHYSICAL, 16)


def test_all_cores_means_those_of_the_quota(limits, tmp_path, monkeypatch):
    limits("0::/", V2, {"cg/cpu.max": "300000 100000"})
    monkeypatch.setattr(_machine.usable_cores, "__defaults__", (tmp_path,))
    assert _workers.read_workers(-1) == 3
