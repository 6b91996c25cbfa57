"""Record a release for test_released.py, in a new folder beside this file.

    PYTHONPATH=CHECKOUT python tests/released/record.py FOLDER

`0.1.0` was recorded from commit 3a025af, and `0.1.0-f094940` from that commit. What a release
recorded is never edited.
"""

import contextlib
import importlib
import inspect
import itertools
import json
import sys
from pathlib import Path

import describe
import safetensors.torch
import stored
import torch

import torchtv
import unrolled
from unrolled.degradations import Noisy

ROOT = Path(torchtv.__file__).parents[1]
MODULES = ("torchtv", "torchtv.cli", "torchtv.cli.plugin", "torchtv.tasks.irregular", "unrolled")
DEEP_PATHS = ("torchtv.models.regularizers.REGULARIZERS",)


def public_paths(module):
    for name in importlib.import_module(module).__all__:
        yield (path := f"{module}.{name}")
        if inspect.ismodule(describe.resolve(path)):
            yield from public_paths(path)


def names():
    for path in [*itertools.chain(*map(public_paths, MODULES)), *DEEP_PATHS]:
        value = describe.resolve(path)
        entry = {"parameters": describe.parameters(value)}
        if inspect.isclass(value):
            own = {name: getattr(value, name, None) for name in describe.members(value)}
            entry["members"] = {
                name: describe.parameters(member) if inspect.isroutine(member) else []
                for name, member in own.items()
            }
        yield path, entry


def write(path, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def store_pretrained(folder):
    deblurrer = unrolled.pretrained("deblur")
    deblurrer.add_prior(1, width=3, steps=2)
    unrolled.save(deblurrer, folder / "pretrained-deblur.safetensors")
    unrolled.save(unrolled.pretrained("denoise").half(), folder / "pretrained-denoise.safetensors")
    denoiser = unrolled.load(folder / "pretrained-denoise.safetensors").eval()
    return stored.pretrained_calls(denoiser) | {
        "pretrained deblur": stored.call(deblurrer.eval(), sigma=1e-4),
        "pretrained on grain": denoiser(stored.grainy_picture()),
    }


def store_files(folder):
    torch.manual_seed(0)
    results, nets = {}, {task: unrolled.untrained(task, width=3, steps=2) for task in stored.TASKS}
    for name, net in (nets | {"unrolled": stored.solver_net()}).items():
        for parameter in net.parameters():
            parameter.detach().add_(0.05 * torch.randn_like(parameter))
        unrolled.save(net, folder / f"{name}.safetensors")
        results[name] = stored.call(net) if name in nets else net(stored.picture())

    calls = itertools.count()

    def interrupted(*arguments):
        if next(calls) > stored.STEPS - 1:  # one call is the fingerprint's
            raise KeyboardInterrupt
        return Noisy()(*arguments)

    with contextlib.suppress(KeyboardInterrupt):
        stored.train(folder / "half-way.checkpoint", interrupted)
    results["trained"] = stored.call(stored.train(None))

    tuned = {"weight": torch.tensor(0.04), "mu": torch.tensor(1.5)}
    for suffix in ("json", "safetensors"):
        unrolled.save_parameters(tuned, folder / f"tuned.{suffix}", task="denoise")
    results["tuned"] = stored.denoised(tuned)
    results |= store_pretrained(folder)
    results = {name: result.detach().contiguous() for name, result in results.items()}
    safetensors.torch.save_file(results, folder / "results.safetensors")


if __name__ == "__main__":
    (folder := Path(__file__).parent / sys.argv[1]).mkdir()
    write(folder / "names.json", names())
    write(folder / "commands.json", describe.commands().items())
    write(folder / "examples.json", describe.examples(ROOT).items())
    store_files(folder)
