"""DriftTracker and its rivals on eight plants whose physics other people wrote.

Run it from the repository's root, after `pip install ".[plants]"`. The measure is the noise-free regret of
all evaluated points over the second half of 1,200 readings. The rivals are tuned for each plant, on other
seeds. DriftTracker runs at its defaults, and two plants are held out of all its tuning.
"""

from importlib import metadata
from pathlib import Path

import click

from . import accuracy, report
from .experiment import FIRST_TUNING_SEED, METHODS, Experiment
from .plants import PLANTS
from .record import Record

ROOT = Path(__file__).parents[2]

plant_option = click.option(
    "--plant", "plants", multiple=True, type=click.Choice(PLANTS), help="Repeat for several. By default, all."
)
folder_option = click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    default=ROOT / "experiments" / "recorded",
    help="Of the recorded regrets. By default, experiments/recorded.",
)


def require(packages):
    for package in packages:
        try:
            metadata.version(package)
        except metadata.PackageNotFoundError:
            raise click.ClickException(f'{package} is missing: pip install ".[plants]"') from None


@click.group(help=__doc__)
def main():
    pass


@main.command()
@plant_option
@click.option(
    "--method",
    "methods",
    multiple=True,
    type=click.Choice(METHODS),
    help="Repeat for several. By default, all.",
)
@click.option(
    "--seeds", type=click.IntRange(1, FIRST_TUNING_SEED), default=10, help="How many; 10 by default."
)
@click.option(
    "--redo", is_flag=True, help="First drop these methods' rows on these plants, and their tuning."
)
@folder_option
def run(plants, methods, seeds, redo, folder):
    """Add the runs that are not yet recorded."""
    if redo and not methods:
        raise click.UsageError("--redo needs a --method")
    plants, methods = plants or PLANTS, methods or METHODS
    require([PLANTS[name].package for name in plants] + ["botorch"] * ("bayes" in methods))
    experiments = [Experiment(name, PLANTS[name], folder) for name in plants]
    if redo:  # all before any run, so that resuming never mixes old rows with new ones
        for experiment in experiments:
            for method in methods:
                experiment.forget(method)
    for experiment in experiments:
        for method in methods:
            regret = experiment.run(method, range(seeds))
            click.echo(f"{experiment.name:11}{method:17}{regret:9.4g} {experiment.kind.unit}")


@main.command("report")
@folder_option
@click.option(
    "--image",
    type=click.Path(dir_okay=False, path_type=Path),
    default=ROOT / "docs" / "images" / "outside-plants.png",
    help="By default, docs/images/outside-plants.png.",
)
def show(folder, image):
    """Print the table of the recorded regrets, and draw the plot."""
    rows = Record(folder / "outside-plants.csv").read()
    if not set(rows["method"]) > {"spsa"}:
        raise click.ClickException(f"{folder} needs runs of spsa and of another method")
    click.echo(report.table(rows, PLANTS))
    report.plot(rows, PLANTS).savefig(image, dpi=100)


@main.command()
@plant_option
def check(plants):
    """Compare the interpolated plants with their simulators."""
    require(PLANTS[name].package for name in plants or PLANTS)
    for name in plants or PLANTS:
        plant = PLANTS[name](0)
        if (errors := accuracy.errors(plant)) is not None:
            click.echo(
                f"{name:11}a regret is off by {errors[0]:.2g}, the least loss by {errors[1]:.2g} {plant.unit}"
            )


if __name__ == "__main__":
    main()
