"""A suite's results: a line of JSON for each case and seed. Lines are only ever added."""

import json
from pathlib import Path

from benchmarks.run.cases import Case, Row
from benchmarks.run.methods import rounded
from benchmarks.support import common


class Store:
    def __init__(self, folder: Path, suite: str) -> None:
        self.path = folder / f"{suite}.jsonl"

    def rows(self, case: Case) -> list[Row]:
        """Of its seeds. Where one was measured again, the last counts."""
        lines = self.path.read_text(encoding="utf-8").splitlines() if self.path.exists() else []
        found = {x["seed"]: x for x in map(json.loads, lines) if case.key.items() <= x.items()}
        return [found[seed] for seed in case.seeds if seed in found]

    def add(self, case: Case, row: Row) -> None:
        whole = case.key | {k: rounded(x) for k, x in row.items()} | {"on": common.processor()}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", encoding="utf-8") as file:  # one write, so processes may share it
            file.write(json.dumps(whole) + "\n")
