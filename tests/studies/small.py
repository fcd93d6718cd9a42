"""The study that most tests of studies and of the command line run, so that it is compiled only once."""

PROBLEM = "mpb:period=100,environments=3"
CURVE_POINTS = 3  # at most one sample per step, so that longer runs have the same program


def shared_cache(tmp_path_factory):
    """The folder through which this process, commands and workers pass compiled programs to each other."""
    return str(tmp_path_factory.getbasetemp() / "programs")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
