"""The cache of kernels loads only what this user has built with this compiler."""

import os
import shutil
import stat
from pathlib import Path

import pytest

from ocpkit.warmstarts.cross_entropy import compiler

pytestmark = pytest.mark.skipif(
    os.name != "posix" or shutil.which("cc") is None, reason="needs file modes and a compiler"
)
SOURCE = "int answer(void) { return 42; }"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "cc")
    monkeypatch.setenv("OCPKIT_CACHE", str(tmp_path / "ocpkit"))
    before = os.umask(0)
    yield tmp_path / "ocpkit"
    os.umask(before)


def modes(folder):
    return [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())]


def test_the_cache_is_private_whatever_the_umask(cache):
    compiler.load(SOURCE)
    assert modes(cache) == [0o700, 0o600, 0o600]


def test_the_usual_folder_is_made_private_if_it_was_not(cache, monkeypatch):
    cache.mkdir(0o775)
    monkeypatch.delenv("OCPKIT_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache.parent))
    compiler.load(SOURCE)
    assert modes(cache) == [0o700, 0o600, 0o600]


@pytest.mark.parametrize("whose", ["open", "another's"])
def test_a_folder_that_is_not_private_is_left_alone(whose, cache, monkeypatch):
    cache.mkdir(mode := 0o777 if whose == "open" else 0o755)
    if whose != "open":
        monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
    assert compiler.load(SOURCE).answer() == 42
    assert modes(cache) == [mode]


@pytest.mark.parametrize("fault", ["owner", "mode", "link"])
def test_a_file_that_is_not_private_is_built_again(fault, cache, monkeypatch):
    compiler.load(SOURCE)
    (library,) = cache.glob("*.so")
    if fault == "mode":
        library.chmod(0o666)
    elif fault == "link":
        library.symlink_to(library.rename(cache.parent / "elsewhere"))
    else:
        real = Path.lstat

        def lstat(path):
            fields = list(real(path))
            fields[stat.ST_UID] += path == library
            return os.stat_result(fields)

        monkeypatch.setattr(Path, "lstat", lstat)
    before = os.lstat(library).st_ino
    assert compiler.load(SOURCE).answer() == 42
    assert os.lstat(library).st_ino != before


def test_another_compiler_gets_its_own_entry(cache, monkeypatch):
    source, wrapper = "int answer(void) { return ANSWER; }", cache.parent / "wrapper"
    for answer in (1, 2):
        monkeypatch.setenv("CC", f"cc -DANSWER={answer}")
        assert compiler.load(source).answer() == answer
    monkeypatch.setenv("CC", str(wrapper))
    for answer in (3, 44):
        wrapper.write_text(f'#!/bin/sh\nexec cc -DANSWER={answer} "$@"\n')
        wrapper.chmod(0o700)
        assert compiler.load(source).answer() == answer
