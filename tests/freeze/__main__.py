"""Freezes the installed release, before anything is changed: `python -m tests.freeze tests/frozen/release-COMMIT`.

The folder gets a listing of the interface, and a sample of each stored format as the real commands wrote it.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from tests.freeze.files import freeze_files, write_inputs
from tests.freeze.services import freeze_state_folder, freeze_topics
from tests.support.interface.parts import LISTERS
from tools.kafka.broker import ApacheKafka


def freeze(folder):
    folder.mkdir()  # a release that is frozen stays as it is
    listing = {part: lister() for part, lister in LISTERS.items()}
    text = yaml.safe_dump(listing, default_flow_style=None, sort_keys=False, width=120, allow_unicode=True)
    (folder / "interface.yaml").write_text(text, encoding="utf-8")
    write_inputs(folder / "inputs")
    with TemporaryDirectory() as name:
        scratch = Path(name)
        freeze_files(folder, scratch)
        freeze_state_folder(folder, scratch)
        broker = ApacheKafka(scratch / "kafka")
        broker.start()
        try:
            freeze_topics(folder, scratch, broker.address)
        finally:
            broker.kill()


if __name__ == "__main__":
    freeze(Path(sys.argv[1]).resolve())
