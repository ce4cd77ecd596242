"""Files are written whole, and otherwise as ``open`` and pandas write them."""

import errno
import importlib
import os
import stat
from pathlib import Path

import pytest
from models import mass
from pytest import approx

import transcribe as tr
from transcribe.formats.files import expanded, replacing, together, write_text

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX file modes or pipes")


@pytest.fixture(scope="module")
def solution():
    return tr.solve(mass())


@pytest.fixture
def home(tmp_path, monkeypatch):
    importlib.import_module("matplotlib.font_manager")  # or it would list the fonts there, slowly
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    return home


def contents(folder):
    return {each.name: each.read_text() for each in folder.iterdir()}


@posix
@pytest.mark.parametrize("mode", [0o600, 0o666, None])
def test_a_file_keeps_its_mode_and_a_new_one_follows_the_umask(mode, tmp_path):
    path, usual = tmp_path / "policy.csv", os.umask(0o027)
    try:
        if mode:
            path.touch()
            path.chmod(mode)
        with replacing(path):
            modes = {stat.S_IMODE(each.stat().st_mode) for each in tmp_path.iterdir()}
    finally:
        os.umask(usual)
    assert modes == {stat.S_IMODE(path.stat().st_mode)} == {mode or 0o640}


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root gives files away")
def test_a_file_keeps_its_owner(tmp_path):
    (path := tmp_path / "a").touch()
    os.chown(path, 1234, 5678)
    write_text("new", path)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


def test_a_file_that_is_read_only_is_refused(tmp_path, monkeypatch):
    (path := tmp_path / "a").write_text("precious")
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write whatever the mode is
    with pytest.raises(PermissionError) as caught:
        write_text("new", path)
    assert (caught.value.filename, contents(tmp_path)) == (str(path), {"a": "precious"})


@posix
def test_a_named_pipe_is_written_into(solution, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        solution.policy.to_csv(path)
        assert reader.read().startswith(b"t_start,t_end,u")
    assert stat.S_ISFIFO(path.stat().st_mode)


def test_a_tilde_is_the_home_folder(solution, home):
    solution.policy.to_csv("~/policy.csv")
    solution.save("~/s.trs")
    assert tr.load("~/s.trs").cost == solution.cost
    assert tr.Report("title").write("~/r.html") == [home / "r.html"]
    rows = tr.sweep(mass(), [{"a": 2}], store="~/store")
    assert tr.load("~/store")["cost"][0] == tr.load(rows["file"][0]).cost == approx(24)
    (home / "run.sol").write_text("# not much\n")
    with pytest.raises(tr.ModelError) as caught:
        tr.read_bocop("~/run.sol")
    assert str(home / "run.sol") in caught.value.what
    assert set(os.listdir(home)) == {"policy.csv", "s.trs", "r.html", "store", "run.sol"}
    assert os.listdir() == ["home"]


def test_other_tildes_are_part_of_a_name(home):
    assert expanded(expanded("./~/a")) == Path.cwd() / "~" / "a"
    assert expanded("a/~") == Path("a/~")


def refusing(monkeypatch, refused):
    """Renaming as on Windows, which refuses to replace a file that a program has open."""
    rename = Path.replace

    def replace(source, target):
        if refused(target):
            raise PermissionError(errno.EACCES, "Access is denied")
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", replace)


def write_all(folder, names, then=lambda: None):
    with together():
        for name in names:
            write_text("new", folder / name)
        then()


@pytest.mark.parametrize("locked", "acd")
def test_files_change_together_or_not_at_all(locked, tmp_path, monkeypatch):
    for name in "acd":
        (tmp_path / name).write_text(f"old {name}")
    before = contents(tmp_path)
    with pytest.raises(ZeroDivisionError):
        write_all(tmp_path, "abcd", lambda: 1 / 0)
    with monkeypatch.context() as patch:
        refusing(patch, lambda target: target.name == locked)
        with pytest.raises(PermissionError, match=f"No file was changed.*{locked}'"):
            write_all(tmp_path, "abcd")
    assert contents(tmp_path) == before
    write_all(tmp_path, "abcd")
    assert contents(tmp_path) == dict.fromkeys("abcd", "new")


def test_what_cannot_be_put_back_is_named(tmp_path, monkeypatch):
    (first := tmp_path / "a").write_text("old")
    refusing(monkeypatch, lambda _: first.read_text() == "new")
    with pytest.raises(PermissionError) as caught:
        write_all(tmp_path, "ab")
    assert caught.value.strerror.endswith(f"Only these are new: {first}")
    assert contents(tmp_path) == {"a": "new"}
