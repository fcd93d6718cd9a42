import os
import stat

import pytest

from dynopt_jax.core.disk import read_text, replacing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and pipes")


def write(path, data=b"new"):
    with replacing(path) as file:
        file.write(data)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("exists", [True, False])
def test_a_link_stays_and_its_file_is_written(tmp_path, exists):
    real, link = tmp_path / "elsewhere" / "real", tmp_path / "link"
    real.parent.mkdir()
    if exists:
        real.write_text("old")
    (tmp_path / "between").symlink_to("elsewhere/real")
    link.symlink_to("between")
    write(link)
    assert os.readlink(link) == "between" and real.read_text() == "new"
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_the_mode_is_kept_and_holds_while_writing(tmp_path, mode):
    path = tmp_path / "file"
    path.write_text("old")
    path.chmod(mode)
    os.utime(path, (0, 0))
    with replacing(path) as file:
        assert [mode_of(each) for each in tmp_path.iterdir()] == [mode, mode]
        file.write(b"new")
    assert (mode_of(path), path.read_text()) == (mode, "new") and path.stat().st_mtime > 0


def test_a_new_file_has_the_usual_mode(tmp_path):
    write(tmp_path / "ours")
    (tmp_path / "plain").touch()
    assert mode_of(tmp_path / "ours") == mode_of(tmp_path / "plain")


def test_the_owner_and_the_group_are_kept(tmp_path):
    path = tmp_path / "file"
    path.touch()
    try:
        os.chown(path, 1234, 5678)
    except OSError:
        pytest.skip("needs the right to give a file away")
    write(path)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


def test_a_failure_leaves_the_linked_file_as_it_was(tmp_path):
    (tmp_path / "real").write_text("old")
    (tmp_path / "link").symlink_to("real")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "link") as file:
        file.write(b"ne")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"real": "old", "link": "old"}


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write(tmp_path / "pipe")
        assert reader.read() == b"new" and (tmp_path / "pipe").is_fifo()


def test_a_loop_of_links_is_named(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OSError, match=r"cannot write .*loop"):
        write(tmp_path / "loop")


@pytest.mark.parametrize("name", ["C:\new\table.csv", r"data\table.csv"])
def test_a_path_that_backslashes_spoilt_is_named_in_one_line(tmp_path, name):
    with pytest.raises(ValueError, match=r"^cannot read .*able\.csv.*backslash.*$"):
        read_text(tmp_path / name)
