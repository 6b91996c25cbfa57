"""What all commands share: inputs, outputs, messages and exit status."""

import dataclasses
import json
import shutil
import subprocess
import sys
from importlib.metadata import EntryPoint
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import torch

import torchtv
from torchtv.cli import app, commands


def test_help_has_examples_and_loads_no_torch():
    names = [command.__name__ for command in commands.ALL]
    program = (
        "import sys; from torchtv.cli import main; main(['--help'])\n"
        f"for name in {names}: assert main([name, '--help']) == 0\n"
        "assert not {'torch', 'numpy', 'matplotlib'} & set(sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Examples:") == len(names) + 1


def test_python_m_is_the_same_command():
    run = subprocess.run([sys.executable, "-m", "torchtv", "denoise"], capture_output=True)
    assert (run.returncode, len(run.stderr.splitlines())) == (2, 1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("sharpen", "sharpen"),
        ("denoise noisy.png", "--output"),
        ("denoise noisy.png -o a.doc", "a.doc"),
        ("denoise noisy.png other.png -o a.png", "folder"),
        ("denoise noisy.png -o a.png --weight -1", "--weight"),
        ("denoise noisy.png -o a.png --weight best", "auto"),
        ("denoise noisy.png -o a.png --sigma nan", "--sigma"),
        ("denoise noisy.png -o a.png --noise pink", "poisson"),
        ("denoise noisy.png -o a.png --gain 2", "poisson"),
        ("denoise noisy.png -o a.png --regularizer tv:2", "--regularizer"),
        ("denoise noisy.png -o a.png --solver magic", "chambolle-pock"),
        ("denoise noisy.png -o a.png --device abacus", "--device"),
        ("deblur noisy.png -o a.png --psf motion:15", "motion:15,30"),
        ("deblur noisy.png -o a.png --psf gaussian:1e9", "at most"),
        ("deblur noisy.png -o a.png --psf box:3", "gaussian:2"),
        ("demosaic noisy.png -o a.png --pattern RGX", "--pattern"),
    ],
)
def test_a_wrong_call_is_one_line_and_status_2(cli, noisy, call, cause):
    status, out, (error,) = cli(call)
    assert (status, out) == (2, "") and cause in error
    assert [path.name for path in Path().iterdir()] == ["noisy.png"]


def test_one_bad_file_does_not_stop_the_rest(cli, noisy):
    Path("in").mkdir()
    odd = "[bold] été [1] " + "long " * 20
    shutil.copy("noisy.png", f"in/{odd}.png")
    shutil.copy("noisy.png", "in/no suffix")
    Path("in/[red] cut  off.png").write_bytes(Path("noisy.png").read_bytes()[:500])
    Path("in/notes.txt").write_text("not an image")
    status, out, errors = cli("denoise in absent.png -o out")
    assert status == 1 and f"in/{odd}.png -> out/{odd}.png: sigma" in out
    assert len(errors) == 2 and "in/[red] cut  off.png: " in errors[0] and "absent" in errors[1]
    assert {path.name for path in Path("out").iterdir()} == {f"{odd}.png", "no suffix.png"}


def test_globs_and_names_that_clash(cli, noisy):
    for name in ("a/x.png", "a/x.jpg", "b/x.png", "x[1].png", "x1.png"):
        Path(name).parent.mkdir(exist_ok=True)
        PIL.Image.fromarray(noisy).save(name)
    status, _, (error,) = cli("denoise ?/x.* x[1].png -o out --weight 0 --force")
    assert status == 1 and "b/x.png" in error and "a/x.png" in error
    assert {path.name for path in Path("out").iterdir()} == {"x.png", "x.jpg.png", "x[1].png"}


def test_nothing_is_replaced_without_force(cli, noisy):
    status, _, (error,) = cli("denoise noisy.png -o noisy.png")
    assert status == 1 and "--force" in error
    assert np.array_equal(PIL.Image.open("noisy.png"), noisy)
    assert cli("denoise noisy.png -o noisy.png --force --quiet") == (0, "", [])
    assert not np.array_equal(PIL.Image.open("noisy.png"), noisy)


def test_json_plot_threads_and_bits(cli, noisy):
    status, out, _ = cli("denoise noisy.png absent.png -o out --json --plot --threads 1 --bits 16")
    done, failed = map(json.loads, out.splitlines())
    assert status == 1 and done["converged"] is True and done["output"] == "out/noisy.png"
    assert done["sigma"] == pytest.approx(15, rel=0.15) and 0.02 < done["weight"] < 0.2
    assert failed["output"] is None and "no such file" in failed["error"]
    assert PIL.Image.open("out/noisy.png").mode == "I;16"
    assert PIL.Image.open("out/noisy.plot.png").width > 1000
    assert torch.get_num_threads() == 1


def test_chosen_settings_are_printed_in_the_files_levels(cli, noisy, monkeypatch):
    def denoise(image, **keywords):
        result, info = real(image, 0.1, **keywords)
        ignored = {"confidence": (image.data < 200 / 255).float()}
        chosen = {"mu": torch.tensor([2.0]), "bounds": (0.2, None), "regularizer": torchtv.TGV()}
        return result, dataclasses.replace(info, settings=chosen | ignored)

    real = torchtv.denoise
    monkeypatch.setattr(torchtv, "denoise", denoise)
    gist = f"mu 2, bounds (51, None), regularizer tgv, ignored samples {(noisy >= 200).sum()},"
    assert gist in cli("denoise noisy.png -o a.png").out
    assert json.loads(cli("denoise noisy.png -o b.png --json").out)["settings"]["mu"] == 2


def test_limits_are_options(cli, noisy):
    status, _, (error,) = cli("denoise noisy.png -o a.png --max-pixels 1000")
    assert status == 1 and "--max-pixels" in error


@pytest.mark.filterwarnings("default::torchtv.ConvergenceWarning")
def test_a_warning_is_one_line(cli, noisy):
    status, _, (warning,) = cli("denoise noisy.png -o a.png --weight 0.2 --max-iter 2")
    assert status == 0 and warning.startswith("torchtv: warning: noisy.png: ")


def test_plugins_join_and_a_broken_one_harms_no_other(cli, monkeypatch):
    plugins = [
        EntryPoint("again", "torchtv.cli.commands:denoise", app.PLUGIN_GROUP),
        EntryPoint("broken", "no_such_module:command", app.PLUGIN_GROUP),
    ]
    monkeypatch.setattr(app.metadata, "entry_points", lambda group: plugins)
    assert "--sigma" in cli("again --help").out
    status, _, (error,) = cli("broken")
    assert status == 1 and "no_such_module" in error
