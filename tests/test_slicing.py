"""The choice of the cases that run without `--long`."""

import shutil
import subprocess

import pytest
from slicing import is_in_slice, number_of_commit


@pytest.mark.parametrize(("cases", "step"), [(1, 3), (2, 3), (7, 3), (12, 4)])
def test_no_slice_is_empty_and_consecutive_ones_run_each_case_once(cases, step):
    numbers = range(1000, 1000 + min(cases, step))
    slices = [[k for k in range(cases) if is_in_slice(number, k, cases, step)] for number in numbers]
    assert all(slices)
    assert sorted(k for chosen in slices for k in chosen) == list(range(cases))


@pytest.mark.skipif(shutil.which("git") is None, reason="Git is not installed")
def test_the_slice_comes_from_the_hash_of_the_commit(tmp_path):
    def git(*arguments):
        settings = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
        return subprocess.check_output(["git", *settings, *arguments], cwd=tmp_path, text=True)

    git("init", "--quiet")
    assert number_of_commit(tmp_path) == 0
    git("commit", "--quiet", "--allow-empty", "--message", "Start")
    assert git("log", "--format=%H").startswith(f"{number_of_commit(tmp_path):04x}")
