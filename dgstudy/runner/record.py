"""A case's row and evidence, put together from what its steps give."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from dgstudy.diagnosis.measuring import Piece
from dgstudy.errors import (
    CaseError,
    DataError,
    ProblemDataError,
    SingularError,
    StepError,
    StorageError,
    StudyError,
)
from dgstudy.machine.team import Team
from dgstudy.results.columns import Row
from dgstudy.results.evidence import REVISION, Evidence
from dgstudy.results.store import Json
from dgstudy.results.time_series import TimeSeries


@dataclass(frozen=True)
class Record:
    row: Row
    evidence: Evidence
    failure: Exception | None = None
    history: TimeSeries | None = None  # unless a folder keeps it

    def with_piece(self, piece: Piece | StudyError) -> "Record":
        if isinstance(piece, Evidence):
            return replace(self, evidence=piece)
        if isinstance(piece, TimeSeries):
            return replace(self, history=piece)
        if isinstance(piece, dict):
            return replace(self, row=self.row | piece)
        if isinstance(piece, str):
            notes = dict.fromkeys(filter(None, (self.row.get("note"), piece)))
            return self.with_piece({"note": "; ".join(notes)}) if piece else self
        status = {"status": "singular" if isinstance(piece, SingularError) else "failed"}
        return replace(self, failure=piece).with_piece(status).with_piece(str(piece).rstrip("."))

    def to_json(self) -> Json:
        bad_input = isinstance(self.failure, DataError | StudyError)
        evidence = replace(
            self.evidence,
            revision=REVISION,
            method=self.row["method"],
            bad_input=bad_input,
            long_step=isinstance(self.failure, StepError),
            bad_data=isinstance(self.failure, ProblemDataError),
        )
        row = {name: value for name, value in self.row.items() if name != "method"}
        history = {"history": self.history.to_csv()} if self.history else {}
        return {"row": row, "evidence": evidence.to_json(), **history}


def gathered(record: Record, pieces: Iterable[Piece], team: Team) -> Record:
    """The record with the pieces up to a failure on any rank, and then with that. Collective."""
    try:
        with team.guard():
            for piece in pieces:
                record = record.with_piece(piece)
    except StorageError:
        raise
    except (CaseError, StudyError) as error:
        return record.with_piece(error)
    return record
