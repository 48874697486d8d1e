"""Input that the command cannot read, and what it says."""

import pytest

from ncjax.cli import main
from ncjax.cli._errors import InputError, say


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("\n\n", [], "the input is empty"),
        (b"x\n1.5\n\xff2.5\n", ["--encoding", "utf-8"], "name its encoding"),
        ('x\n"1.5\n' + "2.5\n" * 9, [], "row 2 opens a quotation mark"),
        ("day,name\n2024-01-02,a\n2024-01-03,b\n", [], "no rows of numbers"),
    ],
)
def test_a_file_is_refused_with_its_cause(content, flags, message, read):
    with pytest.raises(InputError, match=message):
        read(content, *flags)


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [("--encoding", "nonesuch", "unknown encoding"), ("--delimiter", ";;", "give one character")],
)
def test_a_flags_value_is_refused(flag, value, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "-", flag, value])
    assert message in capsys.readouterr().err


def test_a_delimiter_and_an_encoding_by_name(read):
    content = "größe\tx\n1.5\t2.5\n3.5\t0.5\n2.5\t1.5\n".encode("latin-1")
    series = read(content, "--delimiter", "tab", "--encoding", "latin-1")
    assert {name: list(values) for name, values in series.items()} == {
        "größe": [1.5, 3.5, 2.5],
        "x": [2.5, 0.5, 1.5],
    }


@pytest.mark.parametrize("name", ["a\x1b[2Jb", "é\x1b[2Jb"])
def test_a_files_text_cannot_command_the_terminal(name, capsys):
    say(f"The column {name} is left out.")
    assert capsys.readouterr().err == f"The column {name[0]} [2Jb is left out.\n"
