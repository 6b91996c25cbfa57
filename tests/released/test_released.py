"""What was released keeps working: names, parameters, flags, examples and stored files.

Additions are free. record.py made the records.
"""

import ast
import dataclasses
import importlib
import json
import re
import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch

import unrolled
from tests.released import describe, stored

ROOT = Path(__file__).parents[2]
RELEASES = {
    path.parent.name: path.parent for path in sorted(ROOT.glob("tests/released/*/names.json"))
}
WITH_PRETRAINED = [name for name, folder in RELEASES.items() if any(folder.glob("pretrained-*"))]
NAMES, COMMANDS, EXAMPLES = (
    {name: json.loads((folder / f"{kind}.json").read_text()) for name, folder in RELEASES.items()}
    for kind in ("names", "commands", "examples")
)
MODULES = sorted({(name, path.rpartition(".")[0]) for name in RELEASES for path in NAMES[name]})
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

# Defaults that are now chosen, where the released value may still be given: "path(name)" for a
# parameter, "command --flag" for a flag.
NOW_AUTOMATIC = {"torchtv.decompose(model)", "decompose --model", "torchtv.resample(basis)"}
NEVER_IN_DIR = {"Actions", "Stack"}  # they load torch, so `torchtv.cli.plugin` makes them on demand


def breaks(path, released, current):
    """How a call that suited the released parameters could fail or change with the current ones."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(current)}
    kinds = {kind for _, kind, _ in current}
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"{path} no longer takes any number of {name}"
        elif name not in now:
            yield f"{path} lost {name}"
        else:
            new_place, new_kind, new_default = now[name]
            moved = kind in POSITIONAL and new_place != place
            if moved or new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"{path} moved {name}"
            changed = default not in (describe.REQUIRED, new_default)
            if changed and f"{path}({name})" not in NOW_AUTOMATIC:
                yield f"{path} changed the default of {name} from {default} to {new_default}"
    for name in now.keys() - {name for name, *_ in released}:
        if now[name][2] == describe.REQUIRED and not now[name][1].startswith("VAR_"):
            yield f"{path} now requires {name}"


@pytest.mark.parametrize(
    ("current", "broken"),
    [
        (lambda a, b=1, new=0, *, newer=0, c=2: None, False),
        (lambda a=0, b=1, c=2: None, False),
        (lambda a, b=1: None, True),
        (lambda a, new=0, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=3, *, c=2: None, True),
        (lambda a, b=1, *, c=2, new: None, True),
    ],
)
def test_breaks_are_told_from_additions(current, broken):
    released = describe.parameters(lambda a, b=1, *, c=2: None)
    assert any(breaks("f", released, describe.parameters(current))) == broken


@pytest.mark.parametrize(("release", "module"), MODULES)
def test_names_parameters_methods_and_fields(release, module):
    found = []
    for path, entry in NAMES[release].items():
        if path.rpartition(".")[0] != module:
            continue
        value = describe.resolve(path)
        found += breaks(path, entry["parameters"], describe.parameters(value))
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        for name, released in entry.get("members", {}).items():
            if not (hasattr(value, name) or name in {field.name for field in fields}):
                found.append(f"{path} lost {name}")
            elif released:
                current = describe.parameters(getattr(value, name))
                found += breaks(f"{path}.{name}", released, current)
    assert found == []


@pytest.mark.parametrize(("release", "module"), MODULES)
def test_star_imports_and_dir_show_the_names(release, module):
    paths = (path.rpartition(".") for path in NAMES[release])
    names = {name for own, _, name in paths if own == module}
    exec(f"from {module} import *", namespace := {})
    assert names <= namespace.keys()
    assert names - NEVER_IN_DIR <= set(dir(importlib.import_module(module)))


@pytest.mark.parametrize("release", RELEASES)
def test_commands_keep_their_flags(release):
    found, current = [], describe.commands()
    for command, flags in COMMANDS[release].items():
        for flag, was in flags.items():
            name, now = f"{command} {flag}", current[command].get(flag)
            if now is None or now["values"] != was["values"]:
                found.append(f"{name} is lost, or takes another number of values")
            elif now["choices"] and not set(now["choices"]) >= set(was["choices"] or [None]):
                found.append(f"{name} lost a choice")
            elif was["default"] not in (describe.REQUIRED, now["default"]):
                found += [] if name in NOW_AUTOMATIC else [f"{name} changed its default"]
        for flag in current[command].keys() - flags.keys():
            if current[command][flag]["default"] == describe.REQUIRED:
                found.append(f"{command} now requires {flag}")
    assert found == []


def without_magics(code):
    return re.sub(r"(?m)^%.*", "", code)


def names_in(code, context):
    """The variables that the code reads or binds, with the files that it names."""
    found = set(re.findall(r'"([\w-]+\.\w+)"', code))
    for node in ast.walk(ast.parse(without_magics(code))):
        if isinstance(node, ast.Name) and isinstance(node.ctx, context):
            found.add(node.id)
        elif context is ast.Store and isinstance(node, ast.FunctionDef | ast.ClassDef | ast.alias):
            found.add((getattr(node, "asname", None) or node.name).partition(".")[0])
    return found


def dropped_examples():
    """Each page's examples that today's manual lacks, after those that they build on.

    tests/test_manual.py runs the rest.
    """
    held = {code for page in describe.examples(ROOT).values() for code in page}
    for release, pages in EXAMPLES.items():
        for page, blocks in pages.items():
            chosen, needed = [], set()
            for code in reversed(blocks):
                if code not in held or needed & names_in(code, ast.Store):
                    chosen.insert(0, code)
                    needed |= names_in(code, ast.Load)
            if chosen:
                yield pytest.param(chosen, id=f"{release}-{page}")


@pytest.mark.parametrize("blocks", list(dropped_examples()))
def test_examples_that_left_the_manual_still_run(blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    for code in blocks:
        exec(without_magics(code), namespace)


@pytest.fixture(params=RELEASES)
def folder(request):
    return RELEASES[request.param]


@pytest.fixture
def results(folder):
    return safetensors.torch.load_file(folder / "results.safetensors")


@pytest.mark.parametrize("task", stored.TASKS)
def test_a_stored_network_gives_the_same_output(task, folder, results):
    net = unrolled.load(folder / f"{task}.safetensors")
    torch.testing.assert_close(stored.call(net), results[task], rtol=0, atol=1e-4)


def test_a_stored_unrolled_solver_gives_the_same_output(folder, results):
    net = unrolled.load(folder / "unrolled.safetensors", into=stored.solver_net())
    torch.testing.assert_close(net(stored.picture()), results["unrolled"])


def test_a_stored_run_goes_on_to_the_same_network(folder, results, tmp_path):
    checkpoint = shutil.copy(folder / "half-way.checkpoint", tmp_path)
    assert len(safetensors.torch.load_file(checkpoint)["losses"]) == stored.STEPS / 2
    torch.testing.assert_close(stored.call(stored.train(checkpoint)), results["trained"])


@pytest.mark.parametrize("suffix", ["json", "safetensors"])
def test_stored_parameters_give_the_same_output(suffix, folder, results):
    parameters = unrolled.load_parameters(folder / f"tuned.{suffix}")
    torch.testing.assert_close(stored.denoised(parameters), results["tuned"], rtol=0, atol=1e-4)


def by_state_dict(path, task):
    net = unrolled.pretrained(task)
    net.load_state_dict(safetensors.torch.load_file(path))
    return net


OPENERS = {
    "load": lambda path, task: unrolled.load(path).eval(),
    "load into": lambda path, task: unrolled.load(path, into=unrolled.pretrained(task)),
    "state_dict": by_state_dict,
}


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("folder", WITH_PRETRAINED, indirect=True)
def test_stored_pretrained_nets_give_the_same_output(opener, folder, results):
    denoiser, deblurrer = (
        OPENERS[opener](folder / f"pretrained-{task}.safetensors", task)
        for task in ("denoise", "deblur")
    )
    found = stored.pretrained_calls(denoiser)
    found["pretrained deblur"] = stored.call(deblurrer, sigma=1e-4)
    torch.testing.assert_close(found, {name: results[name] for name in found}, rtol=0, atol=1e-4)


@pytest.mark.parametrize("folder", WITH_PRETRAINED, indirect=True)
def test_a_stored_camera_prior_is_still_told_the_noise_as_it_learnt_it(folder, results):
    """The estimate of the noise may improve, so the result may move a little."""
    net = unrolled.load(folder / "pretrained-denoise.safetensors").eval()
    noisy, released = stored.grainy_picture(), results["pretrained on grain"]
    assert (net(noisy) - released).norm() < 0.15 * (noisy - released).norm()
