"""What `jaxda train` does for one experiment."""

import dataclasses
import sys
from pathlib import Path

from jaxda import save
from jaxda._base import checks
from jaxda._storage import archive, durable, trained
from jaxda.experiments import _learned
from jaxda.experiments._catalog import load
from jaxda.experiments._experiment import MAX_SEED
from jaxda.experiments._tables import Job, Options


class Training:
    """Checks its arguments and its folder at once, since the training takes long."""

    def __init__(
        self, name: str, folder: Path, seed: int, steps: int | None, options: Options
    ) -> None:
        self._stored, self._path = options.job(load(name), "learned"), folder / name
        self._steps = None if steps is None else checks.count("--steps", steps)
        self._seed = checks.count("--seed", seed, 0)
        if seed > MAX_SEED or seed in self._stored.seeds:
            raise ValueError(
                f"--seed must be from {len(self._stored.seeds)} to {MAX_SEED}, since the seeds "
                f"below are scored, got {seed}"
            )
        folder.mkdir(parents=True, exist_ok=True)
        durable.check_writable(folder)
        archive.home_for(self._path, trained.KIND)

    def run(self) -> list[Job]:
        """Train and save. Returns the rows of the stored filter and of the new one."""
        experiment = self._stored.experiment
        print(f"jaxda: training the filter of {experiment.name}", file=sys.stderr)
        filter = _learned.trained(experiment, self._seed, self._steps, progress=True)
        if filter.network is None:
            raise RuntimeError(f"training did not improve {experiment.name}; try more --steps")
        save(self._path, filter)
        print(f"jaxda: saved in {self._path}", file=sys.stderr)
        rows = {"retrained": dataclasses.replace(self._stored.row, filter=filter)}
        anew = dataclasses.replace(experiment, rows=rows)
        return [self._stored, dataclasses.replace(self._stored, experiment=anew, name="retrained")]
