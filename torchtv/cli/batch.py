"""Many files in one call: where each result goes, and going on past a file that fails."""

import errno
import glob
import json
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import typer

from torchtv.cli import journal
from torchtv.cli.guard import Guard, active
from torchtv.cli.journal import Report as Report
from torchtv.cli.messages import explain, say, warnings_as_lines
from torchtv.cli.options import Run
from torchtv.io import formats
from torchtv.io.atomic import check_writable, is_same, tidy
from torchtv.io.formats import is_zarr, is_zarr_store

_SUFFIXES = (*formats.WRITTEN, ".zarr")


@dataclass(frozen=True)
class Files:
    """One input, and where its result goes."""

    source: Path
    target: Path

    def beside(self, label: str, suffix: str | None = None) -> Path:
        """The name of a further output: ``photo.texture.png`` beside ``photo.png``."""
        stem, own = formats.split_name(self.target)
        return self.target.with_name(f"{stem}.{label}{suffix or own}")


def refuse_overwrite(path: Path, force: bool) -> None:
    """Raise ``FileExistsError`` unless ``path`` is free or may be replaced."""
    if (guard := active.get()) is not None:
        guard.check(path)
    if path.is_dir() and any(path.iterdir()) and not is_zarr_store(path):
        raise FileExistsError(f"{path} is a folder with other files in it; choose another name")
    if path.exists() and not force and not (path.is_dir() and not is_zarr(path)):
        raise FileExistsError(f"{path} exists; add --force to replace it")


def find_inputs(inputs: Sequence[str], wanted: Callable[[Path], bool] | None = None) -> list[Path]:
    """Expand folders and globs. What names nothing stays in the list, to fail in its turn."""
    found: list[Path] = []
    for name in inputs:
        # A name that exists is never a pattern, whatever brackets it has.
        matches = [] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
        for path in map(Path, matches or [name]):
            if path.is_dir() and not (is_zarr(path) or (wanted is None and _is_series(path))):
                visible = (entry for entry in sorted(path.iterdir()) if entry.name[0] != ".")
                own = list(filter(wanted or _is_image, visible))
                found += own or ([] if matches else [path])
                if sum(_format_of(entry) == "dicom" for entry in own) > 2:
                    cause = "holds more than one DICOM series"
                    say("warning", f"{path} {cause}, so its files are not restored as volumes")
            else:
                found.append(path)
    return list(dict.fromkeys(found))


def _is_series(path: Path) -> bool:
    """Whether a folder's images are the slices of one DICOM series, which make one volume."""
    if not path.is_dir() or all(_format_of(entry) != "dicom" for entry in path.iterdir()):
        return False
    from torchtv.io.codecs.dicom import reader

    return reader.is_series(path)


def _is_image(path: Path) -> bool:
    if path.is_dir():
        return is_zarr(path)
    format = _format_of(path)  # a video among pictures is read only if it is named
    return format != "video" and (formats.has_image_name(path) or format not in (None, "zip"))


def _format_of(path: Path) -> str | None:
    from torchtv.io import errors
    from torchtv.io.codecs.tiff import reader as tiff

    try:
        with errors.reading(path):
            format = formats.detect(path)
            return "raw" if format == "tiff" and tiff.is_camera_raw(path) else format
    except (OSError, ValueError):
        return None


def plan(
    inputs: Sequence[str],
    output: str,
    run: Run,
    *,
    wanted: Callable[[Path], bool] | None = None,
    fallback: str = ".png",
) -> list[Files]:
    """Pair each input with its output.

    ``wanted`` picks from a folder's files, by default the images. In a folder of results, an
    input whose format cannot be written without loss takes the suffix ``fallback``.
    """
    sources = [
        path for path in find_inputs(inputs, wanted) if not journal.current().is_result(path)
    ]
    if not sources:
        raise FileNotFoundError(f"found no input in {', '.join(inputs)}")
    if _names_a_file(output, len(sources), is_literal=sources == [Path(inputs[0])]):
        targets = [Path(output)]
    elif len(sources) == 1 and run.format in (None, "dcm") and _is_series(sources[0]):
        return [Files(sources[0], Path(output))]
    else:
        targets = [Path(output, name) for name in _names(sources, run, fallback)]
    for target in targets:
        _check_format(target, run)
    return list(map(Files, sources, targets))


def plan_samples(inputs: Sequence[str], output: str, run: Run) -> list[Files]:
    """`plan`, for tables of samples."""
    planned = plan(inputs, output, run, wanted=_is_table, fallback=".tif")
    if all(files.source.is_dir() for files in planned):
        raise FileNotFoundError(f"{', '.join(inputs)}: found no table of samples, in CSV or NPZ")
    return planned


def plan_scans(inputs: Sequence[str], output: str, run: Run) -> list[Files]:
    """`plan`, for a scanner's data. Of BART's two files, a folder gives only the cfl."""
    return plan(inputs, output, run, wanted=_is_scan, fallback=".tif")


def plan_burst(inputs: Sequence[str], output: str, run: Run) -> tuple[list[Path], Files]:
    """The files that make one result, and its name, which in a folder is the first one's."""
    sources = [path for path in find_inputs(inputs) if not journal.current().is_result(path)]
    # A result that was saved among its frames is no frame.
    sources = [path for path in sources if str(path) in inputs or not is_same(path, Path(output))]
    if not sources:
        raise FileNotFoundError(f"found no input in {', '.join(inputs)}")
    target = Path(output)
    if not _names_a_file(output, 1, is_literal=True):
        target /= _names(sources[:1], run, ".png")[0]
    _check_format(target, run)
    return sources, Files(sources[0], target)


def plan_psf(name: str, planned: Sequence[Files], run: Run) -> Path:
    """Where ``--save-psf`` writes, checked before any work."""
    format, path = formats.named_by(name), Path(name)
    if len(planned) > 1:
        raise typer.BadParameter("it names one file, so give one input", param_hint="--save-psf")
    if format is None or format.is_lossy or format.name == "dicom":
        raise typer.BadParameter("end it in .png, .tif, .npy or .fits", param_hint="--save-psf")
    if path.resolve() in (planned[0].source.resolve(), planned[0].target.resolve()):
        raise typer.BadParameter("it needs a name of its own", param_hint="--save-psf")
    Guard(journal.current().consulted).check(path)
    refuse_overwrite(path, run.force)
    check_writable(path)
    return path


def _is_scan(path: Path) -> bool:
    return path.suffix.lower() == ".cfl" or _is_image(path)


def _is_table(path: Path) -> bool:
    return formats.split_name(path)[1].lower().startswith((".csv", ".tsv", ".txt", ".xyz", ".npz"))


def _names_a_file(output: str, count: int, is_literal: bool) -> bool:
    """Whether OUT is a file or a folder. After one literal input, any suffix means a file."""
    target = Path(output)
    is_folder = output.endswith(("/", os.sep)) or (target.is_dir() and not is_zarr(target))
    if not is_folder and target.name.lower().endswith(_SUFFIXES):
        if count == 1:
            return True
        problem = f"{count} inputs need a folder, but {output} names a file"
    elif target.is_file() or (not is_folder and target.suffix and is_literal):
        problem = f"{output} must end in one of {', '.join(_SUFFIXES)}, or be a folder"
    else:
        return False
    raise typer.BadParameter(problem, param_hint="--output")


def _names(sources: Sequence[Path], run: Run, fallback: str) -> list[str]:
    """The results' names in a folder: photo.jpg gives photo.jpg.png if photo.png is taken."""
    suffixes = {source: _suffix(source, run, fallback) for source in sources}
    parts = {source: formats.split_name(source) for source in sources}
    # Many file systems ignore case.
    counts = Counter((parts[source][0] + suffix).casefold() for source, suffix in suffixes.items())
    names = []
    for source, suffix in suffixes.items():
        stem, own = parts[source]
        is_taken = counts[(stem + suffix).casefold()] > 1 and suffix != own
        names.append((source.name if is_taken else stem) + suffix)
    return names


def _check_format(target: Path, run: Run) -> None:
    format = formats.named_by(target)
    if run.format and formats.named_by(f".{run.format}") is not format:
        raise typer.BadParameter(f"{target} names another format", param_hint="--format")
    if run.keep_units and (run.bits in ("8", "16") or (format and format.depths)):
        raise typer.BadParameter("it needs floats, as in TIFF", param_hint="--keep-units")
    if run.bit_depth and format and format.depths and run.bit_depth not in format.depths:
        problem = f"{target} cannot hold {run.bits} bits; write TIFF instead"
        raise typer.BadParameter(problem, param_hint="--bits")


def _suffix(source: Path, run: Run, fallback: str) -> str:
    if run.format is not None:
        return f".{run.format}"
    if is_zarr(source):
        return ".zarr"
    if source.is_dir():
        return ""
    format = formats.FORMATS[_format_of(source) or "raw"]
    if format.encoder is None or format.is_lossy:
        return format.kept_as or fallback
    return formats.split_name(source)[1] if formats.named_by(source) is format else format.suffix


def for_each(
    planned: Sequence[Files], run: Run, work: Callable[[Files], Report], others: Sequence[Path] = ()
) -> None:
    """Work on each input and print its report. If any failed, exit with status 1 at the end.

    An input that an interrupted run of the same call has finished is reported again, not redone.
    `others` are further files that the work reads.
    """
    run.start_torch()
    log, failures = journal.current(), 0
    guard = Guard([*(files.source for files in planned), *others, *log.consulted])
    for files in planned:
        report: Report = {"input": str(files.source), "output": str(files.target)}
        start = time.perf_counter()
        try:
            if (earlier := log.finished(files.source)) is not None:
                report |= earlier | {"resumed": True}
            else:
                with guard.working_on(files.source, log), warnings_as_lines(files.source) as said:
                    _check(files, run)
                    report |= work(files) | {"warnings": said}
                report["seconds"] = round(time.perf_counter() - start, 3)
                log.note_finish(files.source, report)
            guard.add_result(files.target, files.source)
        except typer.TyperException:
            raise  # the call is wrong, for every file alike
        except Exception as error:
            if os.environ.get("TORCHTV_DEBUG"):
                raise
            report |= {"output": None, "error": explain(error, files.source)}
            say("error", report["error"])
            failures += 1
        if run.json:
            print(json.dumps(_finite(report)), flush=True)
        elif not run.quiet and "error" not in report:
            print(_summary(report), flush=True)
    if failures:
        raise typer.Exit(1)
    log.discard()


def _check(files: Files, run: Run) -> None:
    if not files.source.exists():
        tidy(files.source)  # a killed run may have set it aside
    if not files.source.exists():
        raise FileNotFoundError(errno.ENOENT, "no such file", str(files.source))
    if files.source.is_dir() and not (is_zarr(files.source) or _is_series(files.source)):
        raise ValueError("the folder holds no file to work on")
    refuse_overwrite(files.target, run.force)
    check_writable(files.target)
    if run.plot:
        refuse_overwrite(files.beside("plot", ".png"), run.force)


def _finite(value: object) -> object:
    """JSON has no infinity or NaN."""
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    if isinstance(value, dict):
        return {name: _finite(entry) for name, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _summary(report: Report) -> str:
    def show(value: object) -> str:
        if isinstance(value, list) and all(isinstance(part, int | float) for part in value):
            return " to ".join(dict.fromkeys(map(show, (min(value), max(value)))))
        if isinstance(value, list):
            return " or ".join(dict.fromkeys(show(part) for part in value if part is not None))
        if isinstance(value, tuple):
            return f"({', '.join(map(show, value))})"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    if report.get("resumed"):
        return f"{report['input']} -> {report['output']}: done by an earlier run"
    shown = {
        name: report.get(name)
        for name in ("pattern", "psf", "confidence in psf", "sigma", "weight")
    }
    shown |= report.get("settings", {}) | {"iterations": report.get("iterations")}
    facts = [f"{name} {show(value)}" for name, value in shown.items() if value is not None]
    facts.append(f"{report['seconds']:.2f} s")
    facts += [f"compare the strengths in {report['sheet']}"] if "sheet" in report else []
    return f"{report['input']} -> {report['output']}: {', '.join(facts)}"
