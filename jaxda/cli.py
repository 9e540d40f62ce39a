"""The command `jaxda`."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxda import __version__
from jaxda._base.optional import require
from jaxda._storage.cache import compilation_cache
from jaxda.experiments import NAMES, Scores, _figures
from jaxda.experiments._catalog import GROUPS
from jaxda.experiments._folder import Folder
from jaxda.experiments._learned import RECIPES, SEED
from jaxda.experiments._tables import Job, Options, plan, text
from jaxda.experiments._training import Training

__all__ = ["main"]

_FAILED, _INTERRUPTED = 1, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in float64 and return its exit code. Bad arguments exit with 2."""
    parser, commands = _parsers()
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    command = {"reproduce": _reproduce, "train": _train}[arguments.command]
    with compilation_cache(not arguments.no_cache):
        return command(arguments, commands[arguments.command])


def _reproduce(arguments: argparse.Namespace, reproduce: argparse.ArgumentParser) -> int:
    options = Options(arguments.seeds, arguments.first_seed, arguments.cycles, arguments.members)
    try:
        jobs = plan(arguments.experiment, arguments.filters, options)
        folder = None if arguments.out is None else Folder(arguments.out, jobs, options)
    except ValueError as error:
        reproduce.error(str(error))
    except OSError as error:
        reproduce.error(f"--out must be a folder that can be written: {error}")

    try:
        finished = _run(jobs, folder)
        if arguments.json:
            reports = [json.dumps(job.report(scores), allow_nan=False) for job, scores in finished]
            print("[\n" + ",\n".join(reports) + "\n]", flush=True)
        else:
            print(text(finished), flush=True)
        if folder is not None:
            folder.write_tables()
            _draw(folder, jobs)
    except KeyboardInterrupt:
        advice = "The same command goes on from here" if folder else "--out DIR would keep the rows"
        print(f"jaxda: interrupted. {advice}.", file=sys.stderr)
        return _INTERRUPTED
    except ValueError as error:  # such as more members than a filter's matrices allow
        reproduce.error(str(error))
    except MemoryError as error:
        print(f"jaxda: out of memory; try fewer --cycles or --members ({error})", file=sys.stderr)
        return _FAILED
    except OSError as error:
        print(f"jaxda: could not write the results: {error}", file=sys.stderr)
        return _FAILED
    return 0


def _train(arguments: argparse.Namespace, train: argparse.ArgumentParser) -> int:
    names = list(RECIPES) if arguments.experiment == "all" else [arguments.experiment]
    options = Options(arguments.seeds, 0, arguments.cycles, None)
    try:
        trainings = [
            Training(name, arguments.out, arguments.seed, arguments.steps, options)
            for name in names
        ]
    except ValueError as error:
        train.error(str(error))
    except OSError as error:
        train.error(f"--out must be a folder that can be written: {error}")
    try:
        jobs = [job for training in trainings for job in training.run()]
        print(text(_run(jobs, None)), flush=True)
    except KeyboardInterrupt:
        print("jaxda: interrupted. The filters that were finished are saved.", file=sys.stderr)
        return _INTERRUPTED
    except (OSError, RuntimeError) as error:
        print(f"jaxda: {error}", file=sys.stderr)
        return _FAILED
    return 0


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="jaxda", description="Ensemble and particle filters with adaptive tempering."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    parsers = {"reproduce": _reproduce_parser(commands), "train": _train_parser(commands)}
    for each in parsers.values():
        each.add_argument(
            "--no-cache",
            action="store_true",
            help="compile afresh and store nothing (default: keep compiled programs for the next "
            "command, in the user's cache folder or in JAX_COMPILATION_CACHE_DIR)",
        )
    return parser, parsers


def _reproduce_parser(commands: Any) -> argparse.ArgumentParser:
    reproduce = commands.add_parser(
        "reproduce",
        help="run a published experiment and print its table",
        description="Run an experiment of Rammelmüller, Hastermann and de Wiljes (2024), or one "
        "of DAPPER's, and print each filter's scores beside the published figure.",
        epilog="example: jaxda reproduce lorenz63 --filters ESRF,IQR-ETPF-ESRF --cycles 5000",
    )
    add = reproduce.add_argument
    add(
        "experiment",
        metavar="EXPERIMENT",
        choices=[*NAMES, *GROUPS],
        help=f"{', '.join(NAMES)}; all for the paper's four; or literature for those from "
        f"{GROUPS['literature'][0]} on",
    )
    add(
        "--filters",
        metavar="A,B",
        type=lambda names: [name.strip() for name in names.split(",")],
        help="the rows to run, by the paper's names (default: the published ones). The paper's "
        "experiments also have 'recommended', and the ESRF as the primary filter, as in "
        "IQR-ESRF-ETPF; its Lorenz models have 'learned'",
    )
    add("--seeds", metavar="S", type=int, help="how many seeds (default: fewer for costly rows)")
    add("--first-seed", metavar="K", type=int, default=0, help="the first of them (default: 0)")
    add("--cycles", metavar="T", type=int, help="cycles, with those left out (default: published)")
    add("--members", metavar="N", type=int, help="the ensemble's size (default: published)")
    add("--json", action="store_true", help="print a list with one object a row")
    add(
        "--out",
        metavar="DIR",
        type=Path,
        help="write CSV and figures there, keep each row as it finishes, and go on from those kept",
    )
    return reproduce


def _train_parser(commands: Any) -> argparse.ArgumentParser:
    train = commands.add_parser(
        "train",
        help="train the filter of a row 'learned' again, and score it",
        description="Train the filter of a row 'learned' anew, save it, and print its scores "
        "beside those of the weights that come with jaxda. Each takes about ten minutes on "
        "two recent cores.",
        epilog="example: jaxda train lorenz63 --out filters --steps 2000",
    )
    add = train.add_argument
    add("experiment", metavar="EXPERIMENT", choices=[*RECIPES, "all"], help="%(choices)s")
    add("--out", metavar="DIR", type=Path, required=True, help="save each as DIR/EXPERIMENT")
    add("--steps", metavar="K", type=int, help="the optimizer's steps (default: as for the row)")
    add("--seed", metavar="K", type=int, default=SEED, help=f"of the training (default: {SEED})")
    add("--seeds", metavar="S", type=int, help="how many seeds are scored (default: the row's)")
    add("--cycles", metavar="T", type=int, help="cycles of each of them (default: published)")
    return train


def _run(jobs: Sequence[Job], folder: Folder | None) -> list[tuple[Job, Scores]]:
    from tqdm import tqdm

    found = [folder.get(job) if folder else None for job in jobs]
    kept = sum(scores is not None for scores in found)
    if folder and kept:
        print(f"jaxda: {kept} of {len(jobs)} rows are already in {folder.path}", file=sys.stderr)
    finished = []
    # Rows differ a thousandfold in cost, so an estimate of the time left would mislead.
    layout = "{n_fmt}/{total_fmt} rows |{bar:24}| {elapsed} {desc}"
    with tqdm(total=len(jobs), initial=kept, bar_format=layout, file=sys.stderr) as bar:
        for job, scores in zip(jobs, found, strict=True):
            if scores is None:
                bar.set_description_str(f"{job.experiment.name} {job.name}")
                scores = job.run()
                if folder:
                    folder.keep(job, scores)
                bar.update()
            finished.append((job, scores))
        bar.set_description_str("")
    return finished


def _draw(folder: Folder, jobs: Sequence[Job]) -> None:
    try:
        require("matplotlib", "plot")
    except ImportError as error:
        print(f"jaxda: the tables are written, but no figures: {error}", file=sys.stderr)
        return
    print(f"jaxda: drawing the figures in {folder.path}", file=sys.stderr)
    for name in dict.fromkeys(job.experiment.name for job in jobs):
        rows = [(job, scores) for job, scores in folder.finished() if job.experiment.name == name]
        _figures.draw(folder.path, rows)
