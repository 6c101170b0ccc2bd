"""Fuzz one of the parsers with atheris. Only bp.Error may come out, and no warning of NumPy's.

    pip install atheris
    python tests/fuzz/fuzz.py {expression,model,bif,cmpx,table,workbook,command} -max_total_time=60 -timeout=10

A find is saved as crash-* or timeout-*; give that file in place of the options to see it again. Each becomes a test
beside the others of its parser.
"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["pyddbp"]):
    import targets

    import pyddbp as bp


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in targets.TARGETS:
        sys.exit(__doc__)
    target = targets.TARGETS[sys.argv[1]]
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        folder, corpus = Path(scratch), Path(scratch, "corpus")
        corpus.mkdir()
        for number, seed in enumerate(target.seeds):
            (corpus / str(number)).write_text(seed, encoding="utf-8")

        def run(data: bytes) -> None:
            with contextlib.suppress(bp.Error):
                target.run(data, folder)

        def mutate(data: bytes, most: int, seed: int) -> bytes:
            return target.mutate(data, seed)[:most] if seed % 4 else atheris.Mutate(data, most)

        is_replay = any(not argument.startswith("-") for argument in sys.argv[2:])
        atheris.Setup([sys.argv[0], *sys.argv[2:], *([] if is_replay else [str(corpus)])], run, custom_mutator=mutate)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
