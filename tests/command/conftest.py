import re
import shlex

import pytest

from _ncjax_command import parse_options
from ncjax.cli._errors import InputError
from ncjax.cli.reader._series import read_series


@pytest.fixture
def read(tmp_path):
    """The series that the command would fit, given a file's content and flags."""

    def read(content, *flags):
        path = tmp_path / "input"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(parse_options(["fit", str(path), *flags]))

    return read


@pytest.fixture
def follow(read, capsys):
    """The series after doing as the reader says: adding what its message has after "give"."""

    def follow(content, *flags):
        try:
            read(content, *flags)
            message = capsys.readouterr().err
        except InputError as error:
            message = str(error)
        remedy = re.search(r"give((?: --[a-z]+ (?:'[^']*'|[^\s,]*[^\s,.]))+)", message)
        assert remedy, message
        return read(content, *flags, *shlex.split(remedy[1]))

    return follow
