"""Paths, and files that are whole or absent."""

import errno
from pathlib import Path

import pytest

from hlik.files import drafting, replacing, user_path


def test_a_tilde_is_the_home_folder_or_else_part_of_a_name(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert user_path("~/visits.csv") == tmp_path / "visits.csv"
    assert user_path("~$visits.xlsx") == Path("~$visits.xlsx")


@pytest.mark.parametrize("writing", [drafting, replacing])
def test_a_full_disk_spares_the_old_file_and_names_it(tmp_path, writing):
    path = tmp_path.resolve() / "table.csv"
    path.write_bytes(b"old")
    with pytest.raises(OSError, match="No space") as caught, writing(path) as stream:
        stream.write(b"new")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert caught.value.filename == str(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (b"old", [path])


def test_only_a_users_own_path_is_written_through_a_link_and_stays_private(tmp_path):
    original, link = tmp_path / "original", tmp_path / "link"
    original.touch(0o600)
    link.symlink_to(original)
    with replacing(link) as stream:
        stream.write(b"first")
    assert (link.is_symlink(), original.stat().st_mode & 0o777) == (True, 0o600)
    with drafting(link) as stream:
        stream.write(b"second")
    assert (original.read_bytes(), link.read_bytes()) == (b"first", b"second")
