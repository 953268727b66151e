"""Run a checkout's commands, and describe what they write: files, columns, keys and estimates.

To pin a release, run this from the top of its checkout:

    python tests/public_outputs.py > tests/released/outputs/VERSION.json
"""

import contextlib
import csv
import io
import json
import sys
import tempfile
from pathlib import Path

CORRIDOR = Path(__file__).resolve().parent / "corridor/fixtures/corridor-v1.json"
# Each runs in the order given, and writes in a folder of its own name, or on standard output.
COMMANDS = {
    "demo": "demo --out demo",
    "fit": "fit {examples}/simulated_corridor.csv --station S3 --out fit",
    "learned": "fit {sample} --law learned --out learned",
    "stations": "fit {examples}/simulated_corridor.csv --station S2,S3 --by station --out stations",
    "inspect": "inspect {sample} --json",
    "convert": "convert {examples}/simulated_corridor.csv",
    "predict": "predict demo/model.json {sample}",
    "compare": "compare {sample} --models kinetic,s3 --out compare",
    "diagram": "diagram demo/model.json --out diagram",
    "simulate": "simulate demo/model.json {examples}/morning_merge.toml --draws 20 --out simulate",
    "replay": "replay {examples}/simulated_corridor.csv --corridor {corridor} --out replay",
    "what-if": "simulate {corridor} {examples}/corridor_crash.toml --out what-if",
}


def describe(checkout, scratch):
    from jaxtraffic.cli.main import main

    assert Path(sys.modules["jaxtraffic"].__file__).is_relative_to(checkout)
    paths = {
        "examples": checkout / "examples",
        "sample": checkout / "jaxtraffic/samples/simulated_bottleneck.csv",
        "corridor": CORRIDOR,
    }
    outputs = {}
    for name, words in COMMANDS.items():
        printed = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
        with contextlib.chdir(scratch), contextlib.redirect_stdout(printed):
            assert main([word.format(**paths) for word in words.split()]) == 0, words
        if "--out" in words:
            files = sorted(x for x in (scratch / name).rglob("[!.]*") if x.is_file())
            outputs[name] = {x.relative_to(scratch / name).as_posix(): names_in(x) for x in files}
        else:
            text = printed.buffer.getvalue().decode()
            outputs[name] = keys(json.loads(text)) if "--json" in words else columns(text)
    return outputs


def names_in(path):
    """The other keys of saved models and corridors have format versions, and tests of their own."""
    if path.suffix == ".csv":
        return columns(path.read_text(encoding="utf-8"))
    if path.name == "model.json":
        model = json.loads(path.read_text(encoding="utf-8"))
        return {part: {name: {} for name in model[part]} for part in ("estimates", "scores")}
    if path.name == "summary.json":
        return keys(json.loads(path.read_text(encoding="utf-8")))
    return {}


def columns(text):
    return {name: {} for name in next(csv.reader(io.StringIO(text)))}


def keys(value):
    if isinstance(value, list):
        return {key: inner for item in value for key, inner in keys(item).items()}
    return {key: keys(x) for key, x in value.items()} if isinstance(value, dict) else {}


if __name__ == "__main__":
    from public_surface import as_json

    sys.path.insert(0, str(Path.cwd()))
    with tempfile.TemporaryDirectory() as folder:
        print(as_json(describe(Path.cwd(), Path(folder))))
