"""Reads the command line, and turns errors into messages."""

from __future__ import annotations

import argparse
import ast
import os
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from pyfatrop_mu import __version__
from pyfatrop_mu._analysis.sources import BUILT_IN
from pyfatrop_mu._cli import commands

_PROBLEM = f"{', '.join(BUILT_IN)}, a saved NLP (.nlp), or a Python file as FILE.py or FILE.py:NAME"
_INTERRUPTED, _BAD_INPUT = 130, 2


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    try:
        return name, ast.literal_eval(value.capitalize() if value in ("true", "false") else value)
    except (ValueError, SyntaxError):
        return name, value


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"expected at least {least}, got {text}")
        return int(text)

    return integer


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pyfatrop-mu", description="Fatrop with a structure-exploiting Riccati recursion."
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        run: Callable[[argparse.Namespace], bool], *, json: bool = True
    ) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(
            run.__name__.replace("_", "-"), help=run.__doc__, description=run.__doc__
        )
        subparser.set_defaults(run=run)
        if json:
            subparser.add_argument("--json", action="store_true", help="print only JSON")
        return subparser

    script = command(commands.run, json=False)
    script.add_argument(
        "--compare",
        action="store_true",
        help="also solve each NLP as the script asked, and end with a table",
    )
    script.add_argument(
        "--save", type=Path, metavar="DIR", help="keep each NLP there, for compare and inspect"
    )
    script.add_argument("script", help="a Python file")
    script.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to the script")

    command(commands.info)
    command(commands.build_plugin, json=False).add_argument(
        "--source", type=Path, metavar="PATH", help="CasADi's source, as a folder or a tar file"
    )
    compare, inspect = command(commands.compare), command(commands.inspect)
    compare.add_argument("problem", help=f"{_PROBLEM}; or a saved run (.npz)")
    compare.add_argument("other", nargs="?", help="a second saved run")
    inspect.add_argument("problem", help=_PROBLEM)
    export = command(commands.export, json=False)
    export.add_argument("problem", help=_PROBLEM)
    export.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder to write"
    )
    export.add_argument("--name", help="starts each C name (default: the problem's, or solver)")
    for subparser, picture in ((compare, "convergence.png"), (inspect, "sparsity.png")):
        subparser.add_argument(
            "--plot",
            nargs="?",
            const=picture,
            type=Path,
            metavar="FILE",
            help=f"save a picture (default {picture})",
        )
    for subparser in (compare, inspect, export):
        subparser.add_argument(
            "-o",
            "--option",
            action="append",
            default=[],
            type=_option,
            metavar="NAME=VALUE",
            help="a solver option",
        )

    bench = command(commands.bench)
    bench.add_argument("problems", nargs="*", help=f"{_PROBLEM} (default: all that are built in)")
    kind = bench.add_mutually_exclusive_group()
    kind.add_argument(
        "--first-answer",
        action="store_true",
        help="time from the NLP to its solution in a new process, and peak memory, against Ipopt",
    )
    bench.add_argument(
        "--rounds", type=_at_least(1), default=2, help="at least this many runs of each (default 2)"
    )
    bench.add_argument(
        "--cap",
        type=_at_least(1),
        default=60,
        help="seconds for Ipopt, and for CasADi's JIT (default 60)",
    )
    kind.add_argument("--quick", action="store_true", help="only CasADi's Fatrop and our default")

    study = command(commands.study, json=False)
    study.add_argument("--systems", type=_at_least(1), default=20_000, help="default 20000")
    study.add_argument("--out", type=Path, default=Path("study"), help="a folder (default study)")
    study.add_argument("--seed", type=_at_least(0), default=0, help="default 0")
    return parser


def _location_in(files: list[str], error: BaseException) -> str:
    """The line of the user's own file from which the error came, if there is one."""
    paths = {
        str(Path(name).absolute()) for file in files for name in (file, file.rpartition(":")[0])
    }
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in paths]
    return (
        f"{frames[-1].filename}, line {frames[-1].lineno}: {type(error).__name__}: "
        if frames
        else ""
    )


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Exits with 0, with 1 if a solve or a check failed, or with 2 for bad input."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    chosen = _parser().parse_args(given)
    if "script" in chosen:  # argparse drops a "--" that follows the script
        first = len(given) - len(chosen.arguments)
        chosen.arguments = given[first - (given[first - 1] == "--" != chosen.script) :]
    try:
        sys.exit(0 if chosen.run(chosen) else 1)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(_INTERRUPTED)
    except BrokenPipeError:  # such as `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except Exception as error:
        files = [chosen.problem] if "problem" in chosen else list(getattr(chosen, "problems", ()))
        location = _location_in(files, error)
        if not location and not isinstance(error, ValueError | TypeError | OSError | SyntaxError):
            raise
        print(f"error: {location}{error}", file=sys.stderr)
        sys.exit(_BAD_INPUT)
