"""The documented names, flags and output columns are all still there. Additions are free.

After a break that has its upgrade step, and at a release: `python tests/test_promises.py`.
"""

import contextlib
import csv
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import jaxtraffic as jt
from jaxtraffic.cli.main import COMMANDS, main

ROOT = Path(__file__).resolve().parents[1]
SNAPSHOT = ROOT / "tests/promises.txt"
PATHS = {
    "examples": ROOT / "examples",
    "sample": ROOT / "jaxtraffic/samples/simulated_bottleneck.csv",
    "corridor": ROOT / "tests/corridor/fixtures/corridor-v1.json",
}
# Each runs in the order given, and writes in a folder of its own name, or on standard output.
RUNS = {
    "demo": "demo --out demo",
    "fit": "fit {examples}/simulated_corridor.csv --station S3 --out fit",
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


def printed_by(words):
    printed = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        assert main(words) == 0, words
    return printed.buffer.getvalue().decode()


def documented(words):
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    mentioned = set(re.findall(r"\w+", " ".join(x.read_text(encoding="utf-8") for x in pages)))
    return [word for word in words if word in mentioned and not word.startswith("_")]


def names():
    """Each function's arguments, and each class's members."""
    for name in jt.__all__:
        value = getattr(jt, name)
        if inspect.isclass(value):
            words = sorted({*vars(value), *getattr(value, "__dataclass_fields__", ())})
        else:
            words = inspect.signature(value).parameters
        yield f"jt.{name}", documented(words)


def flags():
    for command in COMMANDS:
        usage = printed_by([command, "--help"]).split("\n\n")[0]
        yield f"jaxtraffic {command}", re.findall(r"--[\w-]+", usage)


def outputs(scratch):
    for name, line in RUNS.items():
        with contextlib.chdir(scratch):
            text = printed_by([word.format(**PATHS) for word in line.split()])
        if "--out" not in line:
            yield f"{name} prints", list(json.loads(text)) if "--json" in line else header(text)
            continue
        paths = sorted(x for x in (scratch / name).rglob("[!.]*") if x.is_file())
        files = {path.relative_to(scratch / name).as_posix(): path for path in paths}
        yield f"{name} writes", list(files)
        for file, path in files.items():
            if file.endswith(".csv"):
                yield f"{name}/{file}", header(path.read_text(encoding="utf-8"))
            elif file == "summary.json":
                yield f"{name}/{file}", list(json.loads(path.read_bytes()))
            elif file == "model.json":
                yield f"{name}/{file}", documented(jt.load(path).estimates)


def header(text):
    return next(csv.reader(io.StringIO(text)))


def broken(current, is_checked):
    """What is gone, of the snapshot's lines whose heading `is_checked`."""
    lines = (line.partition(":") for line in SNAPSHOT.read_text(encoding="utf-8").splitlines())
    promised = {heading: set(words.split()) for heading, _, words in lines if is_checked(heading)}
    assert promised
    gone = {x: promised[x] - set(current[x]) if x in current else "all" for x in promised}
    return {heading: words for heading, words in gone.items() if words}


def test_the_names_and_flags_are_kept():
    assert not broken(dict([*names(), *flags()]), lambda x: x.startswith(("jt.", "jaxtraffic ")))


def test_the_outputs_are_kept(tmp_path):
    assert not broken(dict(outputs(tmp_path)), lambda x: not x.startswith(("jt.", "jaxtraffic ")))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        found = [*names(), *flags(), *outputs(Path(folder))]
    lines = (" ".join([f"{heading}:", *words]) + "\n" for heading, words in found)
    SNAPSHOT.write_text("".join(lines), encoding="utf-8")
