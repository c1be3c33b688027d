"""Read the command line, and run the command. `files` has the two commands that read tensors."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from .._support.files import bundled, write_file
from .._support.messages import say
from ..io.tables import parse_list
from ..summation import METHODS
from .files import describe_file, sum_files


def _reproduce(args: argparse.Namespace) -> int:
    if args.recorded:
        from ..reproduction.report import write_recorded_report

        if args.names or args.p:
            raise ValueError("--recorded runs nothing, so it takes no NAME and no -p")
        report = write_recorded_report(args.out or Path("results/recorded"))
        say(f"Recorded report: {report}")
        return 0
    from ..reproduction import runner  # Imported here, since papermill takes seconds.

    args.out = args.out or Path("results")
    failed = runner.reproduce(runner.plan(args.names, args.profile, args.p), args.profile, args.out)
    say(f"Report: {args.out / 'report.html'}")
    if failed:
        print(f"tuckerlab: these notebooks failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


def _serve_dashboard(args: argparse.Namespace) -> int:
    from ..dashboard import serve

    serve(args.address, args.port, args.show, args.allow_websocket_origin)
    return 0


def _copy_notebooks(args: argparse.Namespace) -> int:
    args.dir.mkdir(parents=True, exist_ok=True)
    for source in sorted(bundled("notebooks").glob("*.ipynb")):
        target = args.dir / source.name
        if target.exists():
            say(f"kept   {target} (delete it to get a fresh copy)")
        else:
            write_file(target, source.read_bytes())
            say(f"copied {target}")
    return 0


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="tuckerlab", description="Sums of Tucker tensors.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    sub = commands.add_parser("reproduce", help="run the notebooks and write a report")
    sub.add_argument(
        "names", nargs="*", metavar="NAME", help="e.g. 01_low_rank_sum or 01 (default: all)"
    )
    sub.add_argument(
        "--profile",
        choices=["quick", "paper"],
        default="quick",
        help="quick (default) tests most claims in minutes; paper tests all, within an hour",
    )
    sub.add_argument(
        "-p",
        nargs=2,
        action="append",
        default=[],
        metavar=("KEY", "VALUE"),
        help="set a notebook parameter; separate list items by commas",
    )
    sub.add_argument(
        "--recorded",
        action="store_true",
        help="write the report of the recorded full-size run, with no computing",
    )
    sub.add_argument("--out", type=Path, help="folder (default: results, or results/recorded)")
    sub.set_defaults(run=_reproduce)

    sub = commands.add_parser("dashboard", help="explore the methods live, in a browser")
    sub.add_argument("--port", type=int, default=5006, help="default: 5006")
    sub.add_argument("--address", default="127.0.0.1", help="default: this machine only")
    sub.add_argument(
        "--allow-websocket-origin",
        action="append",
        default=[],
        metavar="HOST:PORT",
        help="also serve a browser that has this in its address bar, as behind a forwarded port",
    )
    sub.add_argument("--show", action="store_true", help="open a browser")
    sub.set_defaults(run=_serve_dashboard)

    sub = commands.add_parser("notebooks", help="copy the notebooks out of the package")
    sub.add_argument("dir", nargs="?", type=Path, default=Path("notebooks"), metavar="DIR")
    sub.set_defaults(run=_copy_notebooks)

    files = argparse.ArgumentParser(add_help=False)
    files.add_argument(
        "--variable", metavar="NAME", help="which tensor to take from a file of several"
    )
    files.add_argument("--json", action="store_true", help="print the facts as JSON")

    sub = commands.add_parser("sum", parents=[files], help="add up tensors from files")
    sub.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help=".npz, .mat, .npy or exported text files, or folders of them (in natural order)",
    )
    sub.add_argument("-o", "--out", type=Path, required=True, help=".npz, or .mat for a ttensor")
    sub.add_argument("--tol", type=float, default=1e-6, help="relative error (default: 1e-6)")
    sub.add_argument("--atol", type=float, default=0.0, help="absolute error, if that is larger")
    sub.add_argument("--max-rank", type=int, help="a limit on the rank of every mode")
    sub.add_argument("--method", choices=METHODS, default="auto", help="default: auto")
    sub.add_argument(
        "--weights", help="one per file: a list such as 1,-2,0.5, or a table with file and weight"
    )
    sub.add_argument("--seed", type=int, help="makes the result repeatable")
    sub.add_argument("--force", action="store_true", help="replace an existing output")
    cluster = sub.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help="start a local Dask cluster")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    sub.set_defaults(run=sum_files)

    sub = commands.add_parser("info", parents=[files], help="describe a file")
    sub.add_argument("file", type=Path, metavar="FILE")
    sub.set_defaults(run=describe_file)
    return parser


def _protect_negatives(argv: Sequence[str]) -> list[str]:
    """Keep argparse from taking -1,2 for an option after ``--weights`` or ``-p KEY``."""
    words: list[str] = []
    in_list = False
    for word in argv:
        in_list = (in_list or words[-1:] == ["--weights"]) and parse_list(word) is not None
        if in_list:
            words[-1] += ("=" if words[-1] == "--weights" else " ") + word
        elif words[-2:-1] == ["-p"] and re.match(r"-[\d.]", word):
            words.append(f" {word}")  # A word with a space is a value.
        else:
            words.append(word)
    return words


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status; bad input gives one line and status 2."""
    args = _build_parser().parse_args(_protect_negatives(sys.argv[1:] if argv is None else argv))
    try:
        return int(args.run(args))
    except (ValueError, TypeError, OSError, MemoryError) as error:
        say(f"tuckerlab: {str(error) or 'out of memory'}", sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("tuckerlab: interrupted", file=sys.stderr)
        return 130
