"""The ``tuckerlab`` command."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from . import __version__
from ._files import bundled, write_file


def _reproduce(args: argparse.Namespace) -> int:
    from .reproduction import runner

    if args.recorded:
        if args.names or args.p:
            raise ValueError("--recorded runs nothing, so it takes no NAME and no -p")
        print("Recorded report:", runner.redraw_recorded(args.out or Path("results/recorded")))
        return 0
    args.out = args.out or Path("results")
    failed = runner.reproduce(runner.plan(args.names, args.profile, args.p), args.profile, args.out)
    print(f"Report: {args.out / 'report.html'}")
    if failed:
        print(f"tuckerlab: these notebooks failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


def _notebooks(args: argparse.Namespace) -> int:
    args.dir.mkdir(parents=True, exist_ok=True)
    for source in sorted(bundled("notebooks").glob("*.ipynb")):
        target = args.dir / source.name
        if target.exists():
            print(f"kept   {target} (delete it to get a fresh copy)")
        else:
            write_file(target, source.read_bytes())
            print(f"copied {target}")
    return 0


def _parser() -> argparse.ArgumentParser:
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
        help="minutes (default), or the paper's sizes",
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
        "--recorded", action="store_true", help="redraw the recorded full-size run, in seconds"
    )
    sub.add_argument("--out", type=Path, help="folder (default: results, or results/recorded)")
    sub.set_defaults(run=_reproduce)

    sub = commands.add_parser("notebooks", help="copy the notebooks out of the package")
    sub.add_argument("dir", nargs="?", type=Path, default=Path("notebooks"), metavar="DIR")
    sub.set_defaults(run=_notebooks)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status; bad input gives one line and status 2."""
    args = _parser().parse_args(argv)
    try:
        return int(args.run(args))
    except (ValueError, OSError, MemoryError) as error:
        print("tuckerlab:", " ".join(str(error).splitlines()) or "out of memory", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("tuckerlab: interrupted", file=sys.stderr)
        return 130
