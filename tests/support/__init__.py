import atexit
import os
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parent.parent.parent
CLINIC = ROOT / "examples" / "clinic.yaml"
BUNDLED_PUMP = ROOT / "pipeline" / "beliefstream" / "examples" / "pump-station.yaml"
TRUE_PUMP = BUNDLED_PUMP.with_name("pump-station.true.yaml")
CORPUS = Path(os.environ.get("CORPUS") or ROOT.parent / "shared" / "corpus")

# The pump station with its prior taken as stated, so that every rule can learn it.
_FOLDER = TemporaryDirectory(prefix="beliefstream-tests-")
atexit.register(_FOLDER.cleanup)
PUMP = Path(_FOLDER.name, BUNDLED_PUMP.name)
PUMP.write_bytes(BUNDLED_PUMP.read_bytes().replace(b"trust: learned\n", b"").replace(b"version: 2", b"version: 1"))
