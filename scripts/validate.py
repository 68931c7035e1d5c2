"""Run the classic flows, check them against published values, and draw them.

Each flow has a folder of its own, and the same command goes on where it was stopped. The exit
status is 1 if a target is missed.
"""

import argparse
import resource
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure
from validate_drawing import save
from validate_flows import FLOWS, Unfinished

from neko_py import NekoError, Results
from neko_py.cli.example import EXAMPLES, entry_point


def command(name: str, changes: list[str]) -> list[str | Path]:
    entry = entry_point(EXAMPLES / name)
    changes = [*changes, "output_directory=."]
    if entry.suffix == ".py":
        return [sys.executable, entry, *changes]
    options = [f"--set={change}" for change in changes]
    return [sys.executable, "-m", "neko_py", entry, "--strict", "--resume", *options]


def processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(name: str, folder: Path, ranks: int) -> None:
    """The flow's chain of jobs. One that is already done ends at once."""
    folder.mkdir(parents=True, exist_ok=True)
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    print(f"{name}: running, with the log in {folder / 'log.txt'}", flush=True)
    before = processor_seconds()
    with open(folder / "log.txt", "a") as log:
        for changes in FLOWS[name].jobs:
            job = [*launcher, *command(name, changes)]
            if status := subprocess.call(job, cwd=folder, stdout=log, stderr=log):
                raise Unfinished(f"a job ended with status {status}")
    print(f"{name}: {processor_seconds() - before:.0f} s of processor time")


def check(name: str, folder: Path, options: argparse.Namespace) -> bool:
    figure = Figure(figsize=(7, 2.6), layout="constrained")
    targets = FLOWS[name].assess(Results(folder), figure, options)
    save(figure, options.folder / f"{name}.png")
    for target in targets:
        print(f"{name}: {target}")
    return all(target.met for target in targets)


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/validate", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(FLOWS)}")
    parser.add_argument("-n", dest="ranks", type=int, default=1, help="the number of ranks")
    parser.add_argument("--folder", type=Path, default=Path("validation"), help="for all output")
    parser.add_argument("--no-run", action="store_true", help="only check what is in the folder")
    parser.add_argument(
        "--tgv-reference",
        type=Path,
        metavar="CSV",
        help="the DNS as a header and rows of time, energy and dissipation",
    )
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in FLOWS]:
        parser.error(f"there is no flow {unknown[0]}; the flows are {', '.join(FLOWS)}")
    if options.tgv_reference and not options.tgv_reference.is_file():
        parser.error(f"there is no file {options.tgv_reference}")

    failed = []
    for name in options.names or FLOWS:
        try:
            if not options.no_run:
                run(name, options.folder / name, options.ranks)
            if not check(name, options.folder / name, options):
                failed.append(name)
        except (Unfinished, NekoError) as error:
            print(f"{name}: not checked: {error}")
            failed.append(name)
    print(f"Failed: {', '.join(failed)}." if failed else "Every target is met.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
