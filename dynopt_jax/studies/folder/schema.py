"""What study.json must hold. It is imported only to read one, since pydantic takes long to load."""

from typing import Annotated, Any

import pydantic


class Trace(pydantic.BaseModel):
    """The code behind a cell. Version 0.2 needs the first four fields, and version 0.1 wrote none."""

    digest: str = ""  # of the program that began the cell
    software: str = ""
    hardware: str | None = None
    ids: list[str] = []  # others under which version 0.2 found the cell. They vouch for nothing
    agreed: list[str] = []  # the digests that are known to give its first runs


class _Cell(pydantic.BaseModel):
    id: Annotated[str, pydantic.Field(pattern="^[0-9a-f]{16}$")]  # it becomes a path
    algorithm: str
    problem: str
    runs: pydantic.StrictInt
    changes: str
    upkeep: str
    maximize: bool
    black_box: bool
    algorithm_config: dict[str, Any]
    problem_config: dict[str, Any]
    trace: Trace = Trace()
    record: list[str] = []  # the names that all its runs have recorded


class _OutsideCell(pydantic.BaseModel):
    algorithm: str
    problem: str
    changes: str
    upkeep: str
    maximize: bool
    black_box: bool
    problem_config: dict[str, Any]
    runs: list[int]
    metrics: dict[str, list[float | None]]

    @pydantic.model_validator(mode="after")
    def _one_value_per_run(self) -> "_OutsideCell":
        if any(len(values) != len(self.runs) for values in self.metrics.values()):
            raise ValueError("its lists differ in length")
        return self


class _Timing(pydantic.BaseModel):
    compile_seconds: float
    run_seconds: float
    compilations: int


class Manifest(pydantic.BaseModel):
    format: Annotated[int, pydantic.Field(ge=1)]
    seed: int
    precision: str
    curve_points: int
    trajectories: bool
    versions: dict[str, str]
    device: str
    timing: _Timing
    cells: list[_Cell]
    parts: dict[str, list[tuple[str, str]]] = {}
    outside: list[_OutsideCell] = []
