"""The `dynopt` command. Each subcommand imports what it needs, so that `--help` loads nothing heavy."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dynopt_jax.cli.process import allow_local_imports, plain_messages, share_the_gpu, sparing_the_collector

if TYPE_CHECKING:
    from dynopt_jax.studies.plan import Study

__all__ = ["main"]

_PATH = click.Path(path_type=Path)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="dynopt-jax")
def main() -> None:
    """Studies of optimization in changing environments."""
    share_the_gpu()


@main.command()
def check() -> None:
    """Try this machine: the first command to run on a new one.

    On each kind of device it runs a short study of each of the four papers, and an ask and tell. It compares
    them with the plain path on the CPU, repeats one, resumes one and gives the speed. The exit status is 1 if
    a check fails. The output is meant for a bug report.
    """
    with plain_messages():
        from dynopt_jax.cli.checking.procedure import check_machine

        passed = check_machine(click.echo)
    sys.exit(0 if passed else 1)


# Numbers are taken as text, so that a flag is checked exactly as the same value in Python or in a file.
@main.command()
@click.argument("file", required=False, type=_PATH)
@click.option("--algorithm", "algorithms", multiple=True, metavar="SPEC", help="An algorithm; repeatable.")
@click.option("--problem", "problems", multiple=True, metavar="SPEC", help="A problem; repeatable.")
@click.option("--part", "parts", multiple=True, metavar="NAME", help="Only this part of FILE; repeatable.")
@click.option("--runs", metavar="N", help="Runs per cell.  [default: 30]")
@click.option("--seed", metavar="N", help="Decides all landscapes and searches.  [default: 0]")
@click.option("--precision", metavar="float64|float32", help="[default: float64]")
@click.option("--curve-points", metavar="N", help="The most samples of an error curve.  [default: 1000]")
@click.option("--trajectories/--no-trajectories", default=None, help="Keep every charged evaluation.")
@click.option("--out", metavar="DIR", help="Keep the results here. The same command resumes.")
@click.option("--scheduler", metavar="ADDRESS", help="Compute on the Dask cluster with this scheduler.")
@click.option("--progress/--no-progress", default=True, help="Show a progress bar on a terminal.")
@click.option("--dry-run", is_flag=True, help="Check the study and list its cells; compute nothing.")
def run(out: str | None, scheduler: str | None, progress: bool, dry_run: bool, **given: Any) -> None:
    """Run every algorithm on every problem, from flags or from a study FILE, which flags override.

    A SPEC is a name from `dynopt list` or an import path, with options: mpb:peaks=20,period=1000.

    \b
    dynopt run --algorithm chpsols --algorithm mqso --problem mpb --runs 50 --out results
    """
    resume = f"Finished runs are in {out}; the same command resumes." if out else "Use --out to keep runs."
    with plain_messages(interrupted=f"Interrupted. {resume}"):
        allow_local_imports()
        study = _study(**{name: value for name, value in given.items() if value not in (None, ())})
        from dynopt_jax.cli import terminal
        from dynopt_jax.studies.run import run_study

        if dry_run:
            study.check()
            terminal.show_plan(study)
            return
        terminal.show_results(run_study(study, out=out, progress=progress, scheduler=scheduler, cache=True))
        if out:
            click.echo(f"Results are in {out}")


def _study(file: Path | None = None, **given: Any) -> "Study":
    if file is not None:
        with sparing_the_collector():
            from dynopt_jax.studies.files.study_file import read_study

        return read_study(file, **given)
    if "parts" in given:
        raise ValueError("--part needs a study file")
    if "algorithms" not in given or "problems" not in given:
        raise ValueError("give a study file, or --algorithm and --problem; `dynopt list` has the names")
    with sparing_the_collector():
        from dynopt_jax.studies.plan import study_of

    return study_of(**given)


@main.command("list")
@click.argument("name", required=False)
def list_names(name: str | None) -> None:
    """List the algorithms and problems, or the options and defaults of NAME."""
    with plain_messages():
        from dynopt_jax.cli import catalogue

        allow_local_imports()
        click.echo(catalogue.names() if name is None else catalogue.options(name))


@main.command()
@click.argument("folder", metavar="DIR", type=_PATH)
@click.option("--measure", metavar="NAME", help="The column of runs.csv to compare by.")
@click.option("--out", metavar="FOLDER", type=_PATH, help="Where to write.  [default: DIR/report]")
def report(folder: Path, measure: str | None, out: Path | None) -> None:
    """Write an HTML page, tables and plots for the results in DIR."""
    with plain_messages():
        from dynopt_jax.studies.folder.load import load

        results = load(folder)
        from dynopt_jax.analysis import write_report

        click.echo(write_report(results, (out or folder / "report").expanduser(), measure=measure))
