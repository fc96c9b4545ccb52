"""Where the command starts.

The command line needs libraries itself, so a broken one of those is reported here.
"""

import sys

from beliefstream.common.broken_imports import describe_broken_import


def main() -> None:
    try:
        from beliefstream import cli
    except Exception as error:
        message = describe_broken_import(error)
        if message:
            sys.exit(f"error: {message}")
        raise
    cli.main()


if __name__ == "__main__":
    main()
