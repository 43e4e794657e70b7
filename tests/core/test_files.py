"""Saves that go wrong."""

import errno
import signal
from pathlib import Path

import pytest
import xarray as xr

import postmarg
from tests.helpers import normals


@pytest.fixture(scope="module")
def result():
    return postmarg.marginals({"x": (x := normals(0))}, gradients={"x": -x})


def test_permissions_are_kept_and_a_read_only_file_is_refused(result, tmp_path):
    (path := tmp_path / "a.nc").touch(0o600)
    result.save(path)
    assert (path.stat().st_mode & 0o777, list(postmarg.load(path))) == (0o600, ["x"])
    path.chmod(0o444)
    with pytest.raises(postmarg.InputError, match="read-only"):
        result.save(path)


def test_a_full_disk_keeps_the_old_file(result, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "a.nc").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(OSError, match=r"a.nc \(No space left.*unchanged"):
        result.save(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_ctrl_c_waits_for_xarray_and_keeps_the_old_file(result, tmp_path, monkeypatch):
    write, finished = xr.Dataset.to_netcdf, []

    def interrupted(*arguments, **keywords):
        signal.raise_signal(signal.SIGINT)
        finished.append(write(*arguments, **keywords))

    (path := tmp_path / "a.nc").write_text("old")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            result.save(path)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (len(finished), path.read_text(), list(tmp_path.iterdir())) == (2, "old", [path])
