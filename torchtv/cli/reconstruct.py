"""The command for a scanner's data. The work is in `ct` and `mri`, which load torch."""

from torchtv.cli.batch import Files, Report, for_each, plan_scans
from torchtv.cli.ct_options import CtOptions
from torchtv.cli.mri_options import MriOptions
from torchtv.cli.options import Inputs, Output, Run
from torchtv.cli.task_options import ModelOptions, SolverOptions


def reconstruct(
    inputs: Inputs,
    output: Output,
    modelling: ModelOptions,
    solving: SolverOptions,
    scan: CtOptions,
    kspace: MriOptions,
    run: Run,
) -> None:
    """Reconstruct a CT scan or an MRI scan.

    CT is Data Exchange HDF5, or sinograms with one row for each view. The centre of rotation, the
    detectors' offsets and the weight are found from the data.

    MRI is Cartesian k-space, as BART's cfl or as complex NPY, with 0 where it was not sampled. The
    coils' maps and the weight are found. An NPY result is complex, and others hold the modulus.

    Examples:

    ```
    torchtv reconstruct tooth.h5 -o tooth.tif
    torchtv reconstruct sinogram.tif -o slice.tif --angles 0:360
    torchtv reconstruct scan.h5 -o part.tif --slices 500:510 --strength 0.5
    torchtv reconstruct scan.cfl -o brain.nii.gz
    ```
    """
    planned = plan_scans(inputs, output, run)
    modelling.keywords(), solving.keywords()  # a wrong call stops before the first file
    from torchtv.cli import ct, mri, strengths
    from torchtv.io.kspace import holds_kspace

    def work(files: Files, model: ModelOptions) -> Report:
        keywords = model.keywords() | solving.keywords() | {"progress": not run.quiet}
        if holds_kspace(files.source):
            if scan != CtOptions():
                raise ValueError("this is k-space, and flags such as --angles are for CT")
            return mri.reconstruct_file(files, run, keywords, kspace)
        if kspace != MriOptions():
            raise ValueError("flags such as --maps are for k-space, which is cfl or complex NPY")
        return ct.reconstruct_file(files, run, keywords, scan)

    for_each(planned, run, strengths.at_each(work, modelling, run))
