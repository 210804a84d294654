import pytest

import scenarios


@pytest.fixture
def from_toml(tmp_path):
    """Write a scenario file and select it."""

    def read(text):
        path = tmp_path / "mine.toml"
        path.write_text(text, encoding="utf-8")
        return scenarios.select(str(path))

    return read
