"""An entry of the cache is code, so only the user may be able to write it."""

import os

import pytest

from ocbag_jax._src.storage import cache


@pytest.mark.parametrize(("mode", "used"), [(0o755, True), (0o770, False), (0o707, False)])
def test_a_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch, caplog, mode, used):
    tmp_path.chmod(mode)
    monkeypatch.setenv("OCBAG_CACHE", str(tmp_path))
    assert cache.cache_folder() == (tmp_path if used else None)
    assert ("others can write" in caplog.text) != used


def test_an_entry_that_others_could_have_written_is_not_read(tmp_path, monkeypatch):
    umask = os.umask(0o002)
    try:
        cache.write_entry(tmp_path, "key", b"code")
    finally:
        os.umask(umask)
    assert cache.read_entry(tmp_path, "key") == b"code"
    with monkeypatch.context() as patch:
        patch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
        assert cache.read_entry(tmp_path, "key") is None
    (entry,) = tmp_path.iterdir()
    entry.chmod(0o660)
    assert cache.read_entry(tmp_path, "key") is None


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("OCBAG_CACHE", "~/programs")
    assert cache.cache_folder() == tmp_path / "programs"
