import pytest


@pytest.fixture
def write(tmp_path):
    """Write files into a fresh folder, from {name: text or bytes}, and return the folder."""

    def put(files):
        for name, content in files.items():
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path

    return put
