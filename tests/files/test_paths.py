"""Every way in to the file system answers a bad path with a refusal."""

import os
from pathlib import Path

import pytest

import pykoopctl as kc
from pykoopctl.__main__ import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and modes")

BAD_NAMES = {
    "unknown home": "~no-such-user/m",
    "loop": "loop",
    "through a loop": "loop/m",
    "long name": "a" * 300,
    "long folder": "a" * 300 + "/m",
    "long path": "a/" * 3000 + "m",
    "NUL": "a\0b",
    "NUL in a home": "~a\0b",
    "lone surrogate": "a\ud800",
    "folder": "folder",
    "pipe": "pipe",
    "under a file": "log.csv/m",
}
COLUMNS = ["--inputs", "u", "--outputs", "y"]


class Like:
    def __init__(self, value):
        self.value = value

    def __fspath__(self):
        return self.value


@pytest.fixture(autouse=True)
def _obstacles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for suffix in "", ".toml":
        os.symlink(f"loop{suffix}", f"loop{suffix}")
        os.mkfifo(f"pipe{suffix}")
        os.mkdir(f"folder{suffix}")
    Path("log.csv").write_text("u,y\n1,0\n0,1\n2,0.5\n0,2.25\n")


@pytest.fixture(scope="module")
def model():
    return kc.lift(kc.plant({"x": "0.5*x + u"}, inputs=["u"], dt=True))


@pytest.mark.parametrize(
    "path",
    [*BAD_NAMES.values(), "", "/", b"m.json", 3, None, Like(b"m.json"), Like(3)],
    ids=[*BAD_NAMES, "empty", "root", "bytes", "number", "None", "like bytes", "like a number"],
)
def test_the_library_refuses_and_changes_nothing(model, path):
    before = sorted(os.listdir())
    for use in lambda p: kc.save(model, p), kc.load, lambda p: kc.read_data(p, inputs=0, outputs=1):
        with pytest.raises(kc.KoopmanError) as refusal:
            use(path)
        assert len(str(refusal.value).encode()) < 400
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize("name", BAD_NAMES.values(), ids=BAD_NAMES)
def test_the_command_refuses_its_file(name, capsys):
    escaped = "".join(f"\\u{ord(letter):04x}" for letter in name)
    Path("study.toml").write_text(f'[data]\npath = "{escaped}"\ninputs = "u"\noutputs = "y"\n')
    for arguments in [name, *COLUMNS], [f"{name}.toml"], ["study.toml"]:
        assert main(arguments) == 1
        assert capsys.readouterr().err.startswith("pykoopctl: error: ")


@pytest.mark.parametrize("name", ["loop", "loop/m", "a" * 300, "a\0b", "pipe", "log.csv/m"])
def test_the_command_refuses_its_folder(name, capsys):
    assert main(["log.csv", *COLUMNS, "-o", name]) == 1
    assert "pykoopctl: error: " in capsys.readouterr().err


def test_a_tilde_is_a_home_only_where_there_is_one(model, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "folder"))
    for name, place in ("~model.json", "~model.json"), ("~/model.json", "folder/model.json"):
        kc.save(model, name)
        assert (tmp_path / place).is_file()
        assert kc.load(name).A == 0.5


def test_permissions_are_respected(model):
    kc.save(model, "folder/m.json")
    os.chmod("folder/m.json", 0)
    if os.access("folder/m.json", os.W_OK):
        pytest.skip("this user may write anywhere")
    for use in lambda p: kc.save(model, p), kc.load:
        with pytest.raises(kc.KoopmanError, match="Permission denied"):
            use("folder/m.json")
