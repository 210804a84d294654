"""Draws the simulation study's figures into the reports folder."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path

from harness.report import overview, performance, structure, style
from harness.report.parts import Plate
from harness.report.study import Study
from harness.summary.tables import INDEX_FILE

KINDS = {"performance": performance.figures, "structure": structure.figures, "overview": overview.figures}
STAMP_FILE = ".figures.json"
FORMAT = 1
Plates = dict[str, list[Plate]]  # by kind


def draw_figures(study: Study, folder: Path) -> Plates:
    plates: Plates = {kind: [] for kind in KINDS}
    with style.journal():
        for kind, figures in KINDS.items():
            for plate, sheet in figures(study):
                sheet.save(folder, plate.name)
                plates[kind].append(plate)
    return plates


def update_figures(study: Study, results: Path, folder: Path) -> Plates:
    """Like `draw_figures`, but keeps the figures if they, their tables and their code are as they were."""
    try:
        stamp = json.loads((folder / STAMP_FILE).read_bytes())
        plates = {kind: [Plate(**plate) for plate in stamp["plates"][kind]] for kind in KINDS}
        if stamp["format_version"] == FORMAT and stamp["digest"] == _digest(study, results, folder, plates):
            return plates
    except (OSError, ValueError, KeyError, TypeError):
        pass  # the stamp only ever saves time
    plates = draw_figures(study, folder)
    stamp = {"format_version": FORMAT, "digest": _digest(study, results, folder, plates), "plates": plates}
    (folder / STAMP_FILE).write_text(json.dumps(stamp, default=asdict))
    return plates


def _digest(study: Study, results: Path, folder: Path, plates: Plates) -> str:
    drawn = [folder / f"{plate.name}.{end}" for kind in plates.values() for plate in kind for end in ("png", "pdf")]
    digest = hashlib.sha256(json.dumps(study.methods).encode())
    code = [path for part in ("report", "summary") for path in sorted(Path(__file__).parents[1].glob(f"{part}/*.py"))]
    for path in (results / INDEX_FILE, *code, *drawn):
        digest.update(path.read_bytes())
    return digest.hexdigest()
