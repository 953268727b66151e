import pytest

from jaxtraffic.cli.main import main
from jaxtraffic.data.read import read
from tests.data.minnesota import mayfly_server


@pytest.fixture
def fetch(monkeypatch, tmp_path):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("JAXTRAFFIC_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    with mayfly_server() as server:
        yield lambda *words: main(
            ["fetch", "mndot", "--base-url", server.url, "--rate", "999", *words]
        )


def test_prints_the_file_that_it_wrote(fetch, capsys):
    assert fetch("--station", "S1,S2", "--from", "2024-05-06", "--to", "2024-05-07") == 0
    out, err = capsys.readouterr()
    assert out == "S1_S2_2024-05-06_2024-05-07.zip\n"
    assert "6 of 6" in err
    assert "S2 has no data" in err
    assert len(read(out.strip())) == 2 * 288


@pytest.mark.parametrize(
    ("corridor", "row"),
    [("i35w nb", "S1,I-35W NB,Lake St,2,60,11 12"), ("I-94", "S2,I-94 EB,'=Elm St,1,55,21")],
)
def test_lists_a_corridor(fetch, capsys, corridor, row):
    assert fetch("--list", corridor) == 0
    assert capsys.readouterr().out.splitlines()[1:] == [row]


@pytest.mark.parametrize(
    ("words", "message"), [(["--list", "I-35"], "I-35W NB"), (["--station", "S1"], "--from")]
)
def test_errors_name_the_fix(fetch, capsys, words, message):
    assert fetch(*words) == 2
    assert message in capsys.readouterr().err
