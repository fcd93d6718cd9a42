import concurrent.futures
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import dynopt_jax as dj
from dynopt_jax.engine.blocks import backends, placement
from dynopt_jax.engine.blocks.compile_cache import compile_cache
from dynopt_jax.engine.blocks.one_function import compiler, hlo_text
from dynopt_jax.engine.blocks.program import ProgramKey
from dynopt_jax.engine.lanes import fallback
from dynopt_jax.studies.plan import study_of
from tests.engine.lanes.harness import in_lanes
from tests.helpers import Probe, problem_of, quick_jit

ONE_FUNCTION = backends.ONE_FUNCTION.step_options
ROWS = np.random.default_rng(0).normal(size=(20, 8))


def compiled(function, *arguments, options=ONE_FUNCTION):
    return backends.compile_with(jax.jit(lambda *given: function(*given)).lower(*arguments), options)


def regions_in(program):
    return program.as_text().count("xla_cpu_small_call")


def looping(inner):
    def function(rows, unused):
        def turn(index, carry):
            rows, total = carry
            rows = jax.lax.cond(rows[index, 0] > 0, inner, lambda same: same, rows)
            return jax.lax.dynamic_update_index_in_dim(rows, -rows[index], 0, 0), total + rows[3]

        return jax.lax.fori_loop(0, len(rows), turn, (rows, rows[0])), rows, np.float64(2), jnp.zeros((0, 8))

    return function


@pytest.mark.parametrize(
    ("inner", "is_whole"),
    [
        (lambda rows: jnp.where(rows > 0.5, jnp.sqrt(rows), rows), True),
        (lambda rows: jax.lax.optimization_barrier((rows / 3, rows))[0], True),
        (lambda rows: rows - jnp.argmax(rows, axis=0)[None], True),
        (lambda rows: jnp.sort(rows, axis=0)[::-1], False),
        (lambda rows: rows.at[jnp.argmin(rows, axis=0)].add(1), False),
        (lambda rows: rows @ rows[:8] / 9, False),
        (lambda rows: rows.at[:8].set(jnp.linalg.cholesky(rows.T @ rows + jnp.eye(8)) / 9), False),
        (lambda rows: jax.lax.optimization_barrier(rows.astype(jnp.float16)).astype(float), False),
    ],
)
def test_regions_give_what_kernels_give_and_leave_out_what_they_cannot_hold(x64, inner, is_whole):
    function = looping(inner)
    program = compiled(function, ROWS, 1.0)
    wanted = compiled(function, ROWS, 1.0, options=backends.CPU_OPTIONS)(ROWS, 1.0)
    jax.tree.map(np.testing.assert_array_equal, program(ROWS, 1.0), wanted)
    assert regions_in(program) == 1 if is_whole else regions_in(program) > 1


@pytest.mark.parametrize("one_function", [True, False])
@pytest.mark.parametrize("shape", [(6,), (6, 30)])
def test_rows_are_written_as_numpy_writes_them(x64, in_lanes_throughout, shape, one_function):
    def put(table, rows, new):
        return table.at[rows].set(new, mode="drop", wrap_negative_indices=False)

    random = np.random.default_rng(1)
    table, new = random.normal(size=(*shape, 8)), random.normal(size=(3, *shape[1:], 8))
    rows = np.stack(
        [random.choice([-1, 0, 1, 2, 4, 5, 6, 2**30], 3, replace=False) for _ in range(8)], axis=1
    )
    batched = in_lanes(put, built_in=True, one_function=one_function)
    program = compiled(
        batched, table, rows, new, options=ONE_FUNCTION if one_function else backends.CPU_OPTIONS
    )
    (found,), wanted = program(table, rows, new), table.copy()
    for (slot, lane), row in np.ndenumerate(rows):
        if 0 <= row < len(table):
            wanted[row, ..., lane] = new[slot, ..., lane]
    np.testing.assert_array_equal(found, wanted)
    assert regions_in(program) == one_function


@pytest.mark.parametrize(
    "loop",
    [
        lambda x: lax.scan(
            lambda c, r: ((c[0] + 1, c[1] / 2 + r + x[0]), r * c[1]), (0, x[1]), x, reverse=True
        ),
        lambda x: lax.scan(lambda c, _: (c + x, 2.0), x, None, 4),
        lambda x: lax.scan(lambda c, r: (c * r, c), x, jnp.arange(4.0)),
        lambda x: lax.while_loop(
            lambda c: c[1] > x[0, 1] / 99, lambda c: (c[0] + 1, c[1] * x[1, 1], c[2]), (0, x[0, 0], x)
        ),
        lambda x: lax.while_loop(
            lambda c: c[0] < 5 * x[0, 0], lambda c: (c[0] + 1, c[2], c[1]), (0, x[0], x[1])
        ),
    ],
)
def test_the_loops_of_built_in_code_give_what_vmap_gives(x64, in_lanes_throughout, monkeypatch, loop):
    numbers = np.random.default_rng(0).uniform(0.1, 0.9, (4, 3, 8))
    wanted = quick_jit(jax.vmap(loop, -1, -1))(numbers)
    monkeypatch.setattr(fallback, "vmap_operation", fail)
    found = compiled(in_lanes(loop, built_in=True, one_function=True), numbers)(numbers)
    for pair in zip(found, jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-13)


def test_the_cache_does_not_answer_for_an_edited_transformation(monkeypatch, tmp_path):
    monkeypatch.setenv("DYNOPT_CACHE_DIR", str(tmp_path))
    rows, rewritten = np.float32(ROWS), compiler.rewritten
    with compile_cache():
        np.testing.assert_array_equal(compiled(lambda x: x + x[::-1], rows)(rows), rows + rows[::-1])
        assert list(tmp_path.iterdir())
        monkeypatch.setattr(
            compiler, "rewritten", lambda *given: rewritten(*given).replace(" add(", " subtract(")
        )
        np.testing.assert_array_equal(compiled(lambda x: x + x[::-1], rows)(rows), rows - rows[::-1])


def test_a_single_run_has_its_small_products_within_the_function_and_shares_its_reducers(x64):
    def function(rows):
        return jnp.tanh(rows @ rows[:8]) @ rows[0], jnp.sum(rows, axis=0), jnp.sum(rows**2, axis=1)

    program = compiled(function, ROWS, options=backends.single_run_options("cpu", built_in=True)[1])
    wanted = np.tanh(ROWS @ ROWS[:8]) @ ROWS[0], ROWS.sum(axis=0), (ROWS**2).sum(axis=1)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-13), program(ROWS), wanted)
    lines = [line for line in program.as_text().splitlines() if " reduce(" in line]
    assert regions_in(program) == 1
    assert len({line.partition("to_apply=")[2].partition(",")[0] for line in lines}) == 1 < len(lines)


def test_a_line_of_an_unknown_form_is_refused():
    with pytest.raises(ValueError, match="unknown form"):
        hlo_text.parse("HloModule m\n\nENTRY %main () -> f32[] {\n  something new\n}")


def test_only_built_in_code_on_a_cpu_is_one_function_and_has_small_blocks(monkeypatch):
    cpu = jax.devices("cpu")[0]

    def chosen(algorithm, problem):
        return ProgramKey.of(study_of(algorithm, problem).cells[0].traced, 8, cpu).backend

    assert chosen("rpso", "mpb") is backends.ONE_FUNCTION
    assert chosen(Probe(), "mpb") is chosen("rpso", problem_of(lambda x, t: x[0])) is backends.LANES
    assert [placement.runs_per_block(cpu, 0, built_in=flag) for flag in (True, False)] == [8, 32]
    for platform, built_in in ("cpu", False), ("gpu", True):
        assert "dynopt" not in str(backends.single_run_options(platform, built_in=built_in))
    monkeypatch.setenv("DYNOPT_ONE_FUNCTION", "off")
    assert chosen("rpso", "mpb") is backends.BUILT_IN_LANES
    assert placement.runs_per_block(cpu, 0, built_in=True) == 32
    assert "dynopt" not in str(backends.single_run_options("cpu", built_in=True))


def test_a_users_program_is_the_same_before_during_and_after_ours(x64, tmp_path):
    def users(name):
        """Its machine code. LLVM's options for ours would give its loop another width."""
        folder, function = tmp_path / name, lambda rows: jnp.sqrt(rows * rows + 2) / rows
        program = compiled(function, np.ones(1000), options={"xla_dump_to": str(folder)})
        assert not regions_in(program)
        return sorted(path.read_bytes() for path in folder.glob("*.o"))

    before = users("before")
    with compiler._hooks(), concurrent.futures.ThreadPoolExecutor(1) as pool:
        ours = pool.submit(compiled, looping(jnp.abs), np.float32(ROWS), 1.0)
        during = users("during")
        assert regions_in(ours.result())
    assert before == during == users("after") != []
    assert jax._src.compiler.get_compile_options.__module__ == "jax._src.compiler"


def fail(*arguments):
    raise ValueError("a new kind of text")


@pytest.mark.slow
@pytest.mark.usefixtures("in_lanes_throughout")
def test_a_study_has_the_same_bits_in_small_blocks_of_one_function_and_in_a_large_one_of_kernels(monkeypatch):
    """The contract does this for all algorithms, but only this file runs on the oldest JAX too."""

    def study():
        cell = dj.run("chpsols", "mpb:period=500,environments=3", runs=11, trajectories=True).cells[0]
        return cell.metrics, cell.curve, cell.trajectories

    as_one = study()
    monkeypatch.setenv("DYNOPT_ONE_FUNCTION", "off")
    jax.tree.map(np.testing.assert_array_equal, as_one, study())


@pytest.mark.slow
def test_what_fails_as_one_function_runs_as_kernels_with_a_warning(monkeypatch, caplog):
    def numbers():
        optimizer = dj.OnlineOptimizer("extremum-seeking", lower=0, upper=1, dimension=7)
        errors = dj.run("extremum-seeking", "static:dimension=7,budget=50", runs=2, curve_points=0).metrics
        return optimizer.ask(), errors["offline_error"]

    monkeypatch.setattr(compiler, "rewritten", fail)
    found = numbers()
    assert sum("cannot run as one function" in message for message in caplog.messages) == 2
    monkeypatch.setenv("DYNOPT_ONE_FUNCTION", "off")
    jax.tree.map(np.testing.assert_array_equal, found, numbers())


@pytest.mark.slow
def test_a_later_jaxlib_is_first_tried_in_a_process_of_its_own(monkeypatch):
    monkeypatch.setattr(compiler, "_TESTED_UP_TO", (0, 1))
    assert regions_in(compiled(jnp.abs, np.float32(ROWS))) == 1
    ending_the_process = ONE_FUNCTION | {compiler.LLVM_OPTIONS: "-an-option-that-llvm-has-dropped"}
    with pytest.raises(RuntimeError, match="fails a trial; set DYNOPT_ONE_FUNCTION=off"):
        compiled(jnp.abs, np.float32(ROWS), options=ending_the_process)
