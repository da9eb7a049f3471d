"""The cache of machine code, in a home that many jobs and many kinds of processor share."""

import ctypes
import os
import platform
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import llvmlite.binding as llvm
import pytest
from mounts import after_mounting, read_only

from cls_derivatives import InputError
from cls_derivatives.compiler import cache, machine

TEXT = "define i64 @triple(i64 %n) {\n%r = mul i64 %n, 3\nret i64 %r\n}"
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="the levels are those of x86-64")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for name in ("CLS_DERIVATIVES_CACHE", "CLS_DERIVATIVES_CPU", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path / "home/.cache/cls_derivatives"


@pytest.fixture
def spare(tmp_path):
    return tmp_path / f"tmp/cls_derivatives-{os.geteuid()}"


@pytest.fixture
def compiles(monkeypatch):
    """Runs the code, and says whether it had to be compiled."""
    calls, compile_ = [], machine._object_code
    monkeypatch.setattr(machine, "_object_code", lambda *given: calls.append(1) or compile_(*given))

    def run(text=TEXT):
        calls.clear()
        code = machine.MachineCode(text)
        assert ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(code.address("triple"))(14) == 42
        return bool(calls)

    return run


def without(monkeypatch, *lacking):
    features = llvm.get_host_cpu_features()
    features.update(dict.fromkeys(lacking, False))
    monkeypatch.setattr(llvm, "get_host_cpu_features", lambda: features)


@on_x86
def test_each_processor_has_its_own_code(compiles, monkeypatch):
    changes = [
        lambda patch: None,
        lambda patch: patch.setattr(llvm, "get_host_cpu_name", lambda: "nocona"),
        # A virtual machine may hide features of a processor and keep its name.
        lambda patch: without(patch, "popcnt"),
        lambda patch: patch.setenv("CLS_DERIVATIVES_CPU", "x86-64"),
        lambda patch: patch.setenv("CLS_DERIVATIVES_CPU", "x86-64-v2"),
        lambda patch: patch.setattr(llvm, "llvm_version_info", (99, 0, 0)),
    ]
    for first_time in (True, False):
        for change in changes:
            with monkeypatch.context() as patch:
                change(patch)
                assert compiles() == first_time


@on_x86
@pytest.mark.parametrize(
    ("chosen", "words"),
    [("haswell", "lacks .*fma"), ("x86-64-v4", "lacks .*fma"), ("avx2", "one of x86-64, .*not 'avx2'")],
)
def test_an_impossible_processor_is_refused(compiles, monkeypatch, chosen, words):
    without(monkeypatch, "fma")
    monkeypatch.setenv("CLS_DERIVATIVES_CPU", chosen)
    with pytest.raises(InputError, match=words):
        compiles()


@pytest.mark.parametrize("damage", ["empty", "cut", "one bit", "another's", "open to others"])
def test_a_doubtful_file_is_replaced(compiles, folder, damage):
    compiles()
    (path,) = folder.iterdir()
    good = path.read_bytes()
    if damage == "open to others":
        path.chmod(0o666)
    elif damage == "another's":
        compiles(TEXT.replace("mul i64 %n, 3", "add i64 %n, 28"))
        (other,) = set(folder.iterdir()) - {path}
        other.replace(path)
    else:
        flipped = good[:200] + bytes([good[200] ^ 1]) + good[201:]
        path.write_bytes({"empty": b"", "cut": good[:-9], "one bit": flipped}[damage])
    assert compiles()
    assert path.read_bytes() == good
    assert not compiles()


@pytest.mark.parametrize("home", ["unwritable", "unknown"])
def test_without_a_home_the_cache_is_a_private_temporary_folder(compiles, spare, tmp_path, monkeypatch, home):
    monkeypatch.chdir(tmp_path)
    if home == "unknown":
        monkeypatch.setattr(os.path, "expanduser", lambda path: path)
    else:
        monkeypatch.setenv("HOME", os.devnull)
    assert [compiles(), compiles()] == [True, False]
    assert stat.S_IMODE(spare.stat().st_mode) == 0o700
    assert [path.parent for path in tmp_path.rglob("*.kernel")] == [spare]


@pytest.mark.parametrize("fault", ["open to others", "a link", "another user's"])
def test_a_temporary_folder_that_is_not_private_is_left_alone(compiles, spare, tmp_path, monkeypatch, fault):
    monkeypatch.setenv("HOME", os.devnull)
    if fault == "a link":
        spare.symlink_to(tmp_path)
    elif fault == "open to others":
        spare.mkdir()
        spare.chmod(0o777)
    else:
        monkeypatch.setattr(cache, "_user", lambda: os.geteuid() + 1)
    assert [compiles(), compiles()] == [True, True]
    assert not list(tmp_path.rglob("*.kernel"))


def test_the_files_used_longest_ago_go_first(folder, monkeypatch):
    monkeypatch.setattr(cache, "CACHED_FILES", 2)
    for name in "abac":
        for path in folder.glob("*"):
            os.utime(path, (0, path.stat().st_mtime - 10))
        cache.cached(name, name.encode)
    assert sorted(path.read_bytes()[32:] for path in folder.iterdir()) == [b"a", b"c"]


def test_a_job_that_hangs_holds_up_no_other_for_good(monkeypatch):
    monkeypatch.setattr(cache, "_WAIT_SECONDS", 0.05)
    assert cache.cached("same", lambda: cache.cached("same", lambda: b"code")) == b"code"


def test_a_share_that_opens_every_file_to_others_is_passed_over(compiles, folder, spare, monkeypatch):
    opened = os.open

    def open_to_all(path, *given, **named):
        descriptor = opened(path, *given, **named)
        if Path(path).is_relative_to(folder) and stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.fchmod(descriptor, 0o777)
        return descriptor

    monkeypatch.setattr(os, "open", open_to_all)
    assert [compiles(), compiles()] == [True, False]
    assert len(list(spare.iterdir())) == 1


JOB = f"""
import ctypes, multiprocessing, os, time
from cls_derivatives.compiler import machine

def slowly(*given, compile_=machine._object_code):
    os.write(1, b"compiled ")
    time.sleep(0.2)
    return compile_(*given)

def job(more=""):
    code = machine.MachineCode({TEXT!r} + more)
    os.write(1, b"%d " % ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(code.address("triple"))(14))

machine._object_code = slowly
"""
AT_ONCE = """
forking = multiprocessing.get_context("fork")
start = forking.Barrier(20)
for _ in range(20):
    forking.Process(target=lambda: (start.wait(), job())).start()
"""


def test_of_twenty_jobs_at_once_one_compiles(folder):
    said = subprocess.check_output([sys.executable, "-c", JOB + AT_ONCE], text=True)
    assert said.split() == ["compiled"] + ["42"] * 20
    assert len(list(folder.iterdir())) == 1


def test_a_read_only_install_and_home_use_old_code_and_keep_new_code_elsewhere(compiles, folder, spare):
    compiles()
    frozen = read_only(sys.prefix, Path(machine.__file__).parents[1], os.environ["HOME"])
    jobs = JOB + "job(); job('; new'); job('; new')"
    said = subprocess.check_output([*frozen, sys.executable, "-c", jobs], text=True)
    assert said.split() == ["42", "compiled", "42", "42"]
    assert (len(list(folder.iterdir())), len(list(spare.iterdir()))) == (1, 1)


def test_a_full_home_keeps_code_elsewhere(folder, spare):
    folder.mkdir(parents=True)
    filled = after_mounting(f"mount -t tmpfs -o size=4k full '{folder}' && echo > '{folder}/filler'")
    said = subprocess.check_output([*filled, sys.executable, "-c", JOB + "job(); job()"], text=True)
    assert said.split() == ["compiled", "42", "42"]
    assert len(list(spare.iterdir())) == 1
