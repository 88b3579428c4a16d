"""A file is written whole, and by one writer."""

import os

import pytest

from spiremap.files.atomic import ExistsError, atomic_write


@pytest.mark.parametrize("has_links", [True, False])
def test_of_two_writers_the_first_to_finish_wins(has_links, tmp_path, monkeypatch):
    def unsupported(*_):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", unsupported)
    with pytest.raises(ExistsError), atomic_write(tmp_path / "a") as slow:
        slow.write(b"slow")
        with atomic_write(tmp_path / "a") as fast:
            fast.write(b"fast")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"fast"]
