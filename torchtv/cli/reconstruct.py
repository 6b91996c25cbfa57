"""The command for a scanner's data. The work is in `ct`, which loads torch."""

from dataclasses import replace

from torchtv.cli.batch import Files, Report, for_each, plan
from torchtv.cli.ct_options import CtOptions
from torchtv.cli.options import Inputs, Output, Run
from torchtv.cli.task_options import ModelOptions, SolverOptions


def reconstruct(
    inputs: Inputs,
    output: Output,
    modelling: ModelOptions,
    solving: SolverOptions,
    scan: CtOptions,
    run: Run,
) -> None:
    """Reconstruct a CT scan: Data Exchange HDF5, or sinograms with one row for each view.

    The centre of rotation, the detectors' offsets and the weight are found from the data.

    Examples:

    ```
    torchtv reconstruct tooth.h5 -o tooth.tif
    torchtv reconstruct sinogram.tif -o slice.tif --angles 0:360
    torchtv reconstruct scan.h5 -o part.tif --slices 500:510 --strength 0.5
    ```
    """
    planned = plan(inputs, output, run, fallback=".tif")
    modelling.keywords(), solving.keywords()  # a wrong call stops before the first file
    from torchtv.cli import ct, strengths

    def work(files: Files, model: ModelOptions) -> Report:
        keywords = model.keywords() | solving.keywords() | {"progress": not run.quiet}
        return ct.reconstruct_file(files, run, keywords, scan)

    def at_each_strength(files: Files) -> Report:
        if len(modelling.strengths) == 1:
            return work(files, modelling)
        return strengths.compare(
            files,
            run,
            modelling.strengths,
            lambda strength, own: work(own, replace(modelling, strength=repr(strength))),
        )

    for_each(planned, run, at_each_strength)
