"""lavaan's answers, from one R process, cached on disk."""

import json
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from conformance.case import Case, digest

SCRIPT = Path(__file__).with_name("answers.R")
CACHE = Path(__file__).parent.parent / "results" / "conformance"

# Either {"skipped": reason}, or {"outputs": {output: {key: value}}, "failed": {section: message}}.
Answer = dict[str, Any]


def request(case: Case) -> str:
    """All that lavaan is told of a case, as one line of JSON."""
    sections = ["estimates", "standardized", "tests", "indices", "residuals", "r_squared"]
    if not case.has("uls"):
        sections += ["modification", "score_tests"]
    # torchsem has no scores of ordered items, and lavaan's second stage has no rows.
    if case.model.factors and not case.has("ordinal", "two_stage"):
        sections.append("scores")
    return json.dumps(
        {
            "model": "\n".join([case.text, *case.lavaan_lines]),
            "data": case.csv,
            "arguments": case.lavaan,
            "tests": case.tests,
            "sections": sections,
            **case.lavaan_steps,
        }
    )


def _installed_release(rscript: str) -> str:
    """Such as "0.6.14"."""
    command = [rscript, "-e", 'cat(as.character(packageVersion("lavaan")))']
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


class Lavaan:
    """A context manager. Answers are cached for each version of lavaan."""

    def __init__(
        self,
        script: Path = SCRIPT,
        request: Callable[[Case], str] = request,
        rscript: str = "Rscript",
    ) -> None:
        self._command, self.request = [rscript, str(script)], request
        release = _installed_release(rscript)
        self.version = ".".join(release.split(".")[:2])  # as `torchsem.lavaan` takes it
        self._script = f"{script.read_text(encoding='utf-8')}{release}"
        self._process: subprocess.Popen[str] | None = None

    def __enter__(self) -> Self:
        CACHE.mkdir(parents=True, exist_ok=True)
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self._process.communicate()

    def answer(self, case: Case) -> Answer:
        question = self.request(case)
        path = CACHE / f"{digest(question, self._script)}.json"
        if not path.exists():
            partial = path.with_suffix(".part")  # An interrupted run leaves no half answer.
            partial.write_text(self._ask(question), encoding="utf-8")
            partial.replace(path)
        return json.loads(path.read_text(encoding="utf-8"))

    def _ask(self, question: str) -> str:
        if self._process is None:
            self._process = subprocess.Popen(
                self._command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
            )
        assert self._process.stdin and self._process.stdout
        print(question, file=self._process.stdin, flush=True)
        if not (line := self._process.stdout.readline()):
            raise RuntimeError("R stopped without an answer. It needs lavaan and jsonlite.")
        return line
