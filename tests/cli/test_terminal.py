from dynopt_jax.cli.terminal import show_results
from tests.analysis.synthetic import cell, study

TIMING = {"title": "", "timing": {"compile_seconds": 0, "run_seconds": 0}}


def test_it_names_once_each_algorithm_that_had_a_context_or_gradients(capsys):
    cells = [cell("told", problem, [1, 2], extra={"context_readings": 5}) for problem in "pq"]
    cells += [cell("plain", "p", [1, 2]), cell("newton", "p", [1, 2], black_box=False)]
    show_results(study(*cells, **TIMING))
    assert [line for line in capsys.readouterr().out.splitlines() if " was " in line] == [
        "newton was given gradients, so it is no black-box method.",
        "told was told the context of each problem that has one.",
    ]
