import pytest

from pykoopctl.files.data.read_data import read_data


@pytest.fixture
def read_text(tmp_path):
    """Save a text and read its signals u and y, unless others are asked for."""

    def read_text(text, **options):
        (tmp_path / "log.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_data(tmp_path / "log.txt", **{"inputs": "u", "outputs": "y"} | options)

    return read_text
