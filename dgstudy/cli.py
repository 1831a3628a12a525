"""The command line. Exit status: 0 done, 1 a case or a check failed, 2 bad input."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path

from dgstudy.errors import CaseError, LauncherError, StudyError
from dgstudy.machine import stack
from dgstudy.version import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dgstudy", description="Convergence studies for DG and mixed methods on FEniCSx."
    )
    parser.add_argument("--version", action="version", version=f"dgstudy {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    run = command("run", "run a study, or finish one; under mpirun on any number of ranks")
    run.add_argument("study", type=Path, metavar="STUDY.toml")
    run.add_argument(
        "--out", type=Path, metavar="DIR", help="the results folder (default: out/STUDY)"
    )
    for flag, summary in (
        ("--check", "exit with 1 if a case is singular, or a series slow or faulty"),
        ("--strict", "like --check, but pre-asymptotic and unknown fail too"),
        ("--no-report", "do not write report.html, figures and tables"),
        ("--fresh", "discard the results in DIR first"),
        ("--dry-run", "list the cases, their unknowns and their memory, and solve nothing"),
    ):
        run.add_argument(flag, action="store_true", help=summary)
    audit = command("audit", "test a study's methods, or the forms of a DOLFINx script, in seconds")
    audit.add_argument("study", type=Path, metavar="STUDY.toml|SCRIPT.py")
    script = audit.add_argument_group("for a script", "Its own arguments follow after --.")
    for flag, summary in (
        ("--exact", "the exact solution; for several fields, as in u_exact,p_exact"),
        ("--a", "the bilinear form (default: a)"),
        ("--L", "the linear form (default: L)"),
        ("--F", "a nonlinear residual, in place of a and L"),
        ("--unknown", "the Function that the residual is solved for"),
        ("--bcs", "the strong boundary conditions (default: those that the script solves with)"),
    ):
        script.add_argument(flag, metavar="NAME", help=summary)
    audit.add_argument(
        "--strict", action="store_true", help="exit with 1 also if an audit cannot decide"
    )
    report = command("report", "rebuild the tables and figures from stored results")
    reproduce = command("reproduce", "run a stored study again and compare")
    reproduce.add_argument(
        "--tolerance", type=float, default=1e-6, help="relative, beyond round-off (default: 1e-6)"
    )
    for each in (report, reproduce):
        each.add_argument("folder", type=Path, metavar="DIR")
    for each in (run, audit, reproduce):
        each.add_argument(
            "--methods",
            type=Path,
            action="append",
            default=[],
            metavar="FILE.py",
            help="a Python file with methods, equations or measures of your own; may be repeated",
        )
    for each in (run, reproduce):
        each.add_argument(
            "--parallel",
            choices=("auto", "together", "apart"),
            default="auto",
            help="all ranks solve each case together, or each its own (default: by size)",
        )
    examples = command("examples", "list the bundled studies, or print one")
    examples.add_argument("name", nargs="?", metavar="NAME")
    command("info", "show versions, MPI and solvers, and what is missing")
    return parser


def _parsed(words: list[str]) -> argparse.Namespace:
    """What follows -- after the name of a script is that script's own."""
    end = words.index("--") if "--" in words else len(words)
    if words[:1] != ["audit"] or not any(word.endswith(".py") for word in words[:end]):
        end = len(words)
    return _parser().parse_args(words[:end], argparse.Namespace(passed_on=words[end + 1 :]))


def main(arguments: Sequence[str] | None = None) -> int:
    first_rank = stack.launch()[1] == 0
    try:
        with ExitStack() as quiet:  # every rank parses, and one of them speaks
            for redirect in () if first_rank else (redirect_stdout, redirect_stderr):
                quiet.enter_context(redirect(io.StringIO()))
            parsed = _parsed(list(sys.argv[1:] if arguments is None else arguments))
        status = _dispatch(parsed, first_rank)
        sys.stdout.flush()
    except (StudyError, CaseError) as error:
        if stack.launch()[1] == 0:  # MPI may know better by now
            print(f"dgstudy: {error}", file=sys.stderr, flush=True)
        else:
            _let_first_rank_speak(error)
        return 2 if isinstance(error, StudyError) else 1
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return 130
    return status


def _let_first_rank_speak(error: Exception) -> None:
    """A launcher of another MPI library kills the rest as soon as one process exits."""
    import time

    if isinstance(error, LauncherError) or "mpi4py.MPI" not in sys.modules:
        time.sleep(2)


def _dispatch(arguments: argparse.Namespace, first_rank: bool) -> int:
    match arguments.command:
        case "run":
            from dgstudy.commands.run import run

            return run(arguments)
        case "audit":
            from dgstudy.commands.audit import audit

            return audit(arguments)
        case "reproduce":
            from dgstudy.commands.reproduce import reproduce

            return reproduce(arguments)
        case "info":
            from dgstudy.commands.info import info

            return info()
        case "report" if first_rank:
            from dgstudy.api.results import Results
            from dgstudy.report.page import write_report

            results = Results.load(arguments.folder)
            results.show()
            results._write_table()
            page = write_report(results, arguments.folder)
            print(f"\nReport: {page}")
        case "examples" if first_rank:
            from dgstudy.examples import examples

            print(examples(arguments.name), end="")
    return 0
