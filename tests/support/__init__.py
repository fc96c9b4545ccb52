import os
from pathlib import Path

ROOT = Path(__file__).parent.parent.parent
CLINIC = ROOT / "examples" / "clinic.yaml"
PUMP = ROOT / "pipeline" / "beliefstream" / "examples" / "pump-station.yaml"
TRUE_PUMP = PUMP.with_name("pump-station.true.yaml")
CORPUS = Path(os.environ.get("CORPUS") or ROOT.parent / "shared" / "corpus")
