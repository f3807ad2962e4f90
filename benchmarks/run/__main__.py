"""Run a suite's tasks by methods by seeds, and remake its table in docs/results.md.

A task and a method get a process and a core. Each seed is stored as it ends, and is not run again.
"""

import argparse
import collections
import functools
import os
import subprocess
import sys
import warnings

from benchmarks.run import tables
from benchmarks.run.cases import Case
from benchmarks.run.methods import METHODS
from benchmarks.run.store import Store
from benchmarks.run.suites import SUITES
from benchmarks.support import common

PAGE = common.ROOT / "docs" / "results.md"


def table(store: Store, suite: str) -> str:
    cases, draw = SUITES[suite]
    return draw({x: store.rows(x) for x in cases if store.rows(x)}) if draw else ""


def _wanted(store: Store, case: Case, args: argparse.Namespace) -> list[int]:
    if case.task not in (args.tasks or [case.task]):
        return []
    case = case._replace(seeds=args.seeds or case.seeds)
    done = [] if args.again else [row["seed"] for row in store.rows(case)]
    is_named = case.method in (args.methods or [case.method])
    return [seed for seed in case.seeds if is_named and seed not in done]


def _in_a_process(words: list[str], method: str, core: int) -> int:
    commit = METHODS[method].commit
    path = [common.checkout(commit)] if commit else []
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [*path, common.ROOT]))}
    command = common.pinned([sys.executable, "-P", "-m", "benchmarks.run", *words], 1, core)
    return subprocess.run(command, env=variables).returncode


def main(words: list[str]) -> int:
    parser = common.parser(__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--tasks", nargs="+", help="only these of its tasks")
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="only these")
    parser.add_argument("--seeds", nargs="+", type=int, help="these, in place of its own")
    parser.add_argument("--again", action="store_true", help="measure stored seeds anew")
    parser.add_argument("--table", action="store_true", help="run nothing: only make the table")
    parser.add_argument(
        "--cases", type=int, nargs="+", help=argparse.SUPPRESS
    )  # in a process of its own
    args = parser.parse_args(words)
    cases, store = SUITES[args.suite].cases, Store(args.results, args.suite)
    if unknown := set(args.tasks or ()) - {case.task for case in cases}:
        parser.error(f"{args.suite} has no task {', '.join(unknown)}")
    if args.cases:
        common.set_up(1)
        warnings.simplefilter("ignore")
        for case in (cases[i] for i in args.cases):
            for row in METHODS[case.method].train(case, _wanted(store, case, args)):
                store.add(case, row)
                figure = row.get("score", row.get("seconds"))
                print(f"{case.task}, {case.method}, seed {row['seed']}: {figure:.4g}", flush=True)
        return 0
    shares = collections.defaultdict(list)
    for i, case in enumerate(cases):
        if not args.table and _wanted(store, case, args):
            shares[case.task, case.method, case.steps].append(str(i))
    codes = common.on_each_core(
        [
            functools.partial(_in_a_process, [*words, "--cases", *numbers], method)
            for (_, method, _), numbers in shares.items()
        ]
    )
    print(found := table(store, args.suite))
    if args.results == common.RESULTS:
        PAGE.write_text(tables.filled(PAGE.read_text("utf-8"), args.suite, found), "utf-8")
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
