import pytest

from ncjax.cli._arguments import parse_options
from ncjax.cli.reader._series import read_series


@pytest.fixture
def read(tmp_path):
    """The series that the command would fit, given a file's content and flags."""

    def read(content, *flags):
        path = tmp_path / "input"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(parse_options(["fit", str(path), *flags]))

    return read
