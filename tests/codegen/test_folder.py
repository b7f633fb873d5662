import errno
import os

import pytest

import pykoopctl as kc
from pykoopctl.codegen.folder import write_sources

OLD, NEW = {"a.c": "old a\n", "b.h": "old b\n"}, {"c.c": "c\n", "a.c": "new a\n", "b.h": "new b\n"}


def content(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_its_own_files_are_replaced_whatever_their_line_ends_and_others_stay(tmp_path):
    folder = tmp_path / "new" / "firmware"
    a, _ = write_sources(folder, OLD)
    a.write_bytes(a.read_bytes().replace(b"\n", b"\r\n"))
    (folder / "main.c").write_text("mine")
    write_sources(folder, NEW)
    assert sorted(os.listdir(folder)) == ["a.c", "b.h", "c.c", "main.c"]
    assert a.read_text().endswith("new a\n")
    assert (folder / "main.c").read_text() == "mine"


@pytest.mark.parametrize(
    "meddle",
    [
        lambda path: path.write_text("mine"),
        lambda path: path.write_text(""),
        lambda path: path.write_text(path.read_text() + "/* tuned */"),
        lambda path: path.unlink() or path.mkdir(),
        lambda path: path.unlink() or path.symlink_to("a.c"),
        lambda path: path.unlink() or path.symlink_to("nowhere"),
    ],
)
def test_nothing_is_written_if_one_file_is_not_its_own(meddle, tmp_path):
    meddle(write_sources(tmp_path, OLD)[1])
    before = content(tmp_path)
    with pytest.raises(kc.KoopmanError, match=r"b\.h was not written by export"):
        write_sources(tmp_path, NEW)
    assert content(tmp_path) == before


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "Full"), KeyboardInterrupt()])
@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize("failing", range(6))
def test_a_failure_at_any_point_changes_nothing(failing, fresh, fault, tmp_path, monkeypatch):
    folder = tmp_path / "deep" / "firmware"
    if not fresh:
        write_sources(folder, OLD)
    before, calls, replace = content(tmp_path), iter(range(100)), os.replace

    def unreliable(*paths):
        if next(calls) == failing:
            raise fault
        replace(*paths)

    monkeypatch.setattr(os, "replace", unreliable)
    with pytest.raises(kc.KoopmanError if isinstance(fault, OSError) else KeyboardInterrupt):
        write_sources(folder, NEW)
    assert content(tmp_path) == before


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(kc.KoopmanError, match="Cannot write to"):
        write_sources(tmp_path / "file", NEW)
    assert (tmp_path / "file").read_text() == "mine"
