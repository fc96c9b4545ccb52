"""What `check` says and writes about a mapping."""

from itertools import islice
from pathlib import Path
from typing import Any

import orjson

from beliefstream.cli.output import print_table, say, tell
from beliefstream.common.errors import listing
from beliefstream.common.files import replacing
from beliefstream.io.logs.log_entry import LogOptions
from beliefstream.io.logs.logs import open_log
from beliefstream.io.mappings.drafting import SAMPLE_SIZE, draft_mapping
from beliefstream.network.model import Network


def write_draft(network: Network, cases: Path, options: LogOptions, out: Path) -> None:
    """Draft a mapping from the log's first records, and write it to `out`."""
    with open_log(cases, None, options) as log:
        sample = [
            value for _, value in islice(log.records(), SAMPLE_SIZE) if isinstance(value, bytes)
        ]
    text = draft_mapping(network, sample)
    with replacing(out) as file:
        file.write(text)
    if str(out) != "-":
        tell(
            f"drafted {out} from {len(sample):,} records. Read it, "
            f"then run check with --mapping {out}"
        )


def print_mapping(report: dict[str, Any]) -> None:
    """Print what a mapping made of the first records, and how often each of its paths matched."""
    say()
    say("the first records:")
    for record in report["first_records"]:
        kind = next(key for key in ("event", "skipped", "rejected") if key in record)
        if kind == "event":
            say(f"  {record['place']}: {orjson.dumps(record['event']).decode()}")
        else:
            say(f"  {record['place']}: {kind}: {record[kind]}")
    say()
    rows = [(path["for"], path["path"], f"{path['matches']:,}") for path in report["paths"]]
    print_table(("for", "path", "matches"), rows, numbers=1)
    if report["never_matched"]:
        say(f"paths that never match: {listing(report['never_matched'], 50)}")
    if report["skipped"]:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in report["skipped"].items())
        say(f"skipped: {reasons}")
