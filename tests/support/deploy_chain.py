"""Raw scans -> a bundle -> a small MONAI network -> the SDK's DICOM writer. `python deploy_chain.py SCANS OUT`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts" / "deploy_app"))

from recon_operators import ReconstructionOperator, ScanSourceOperator  # isort: skip  # It loads the CUDA runtime.

import torch
from monai.deploy.core import Application, Image, Operator
from monai.deploy.operators.dicom_seg_writer_operator import DICOMSegmentationWriterOperator, SegmentDescription
from monai.networks.blocks import Convolution
from pydicom.sr.codedict import codes

LEVEL = 0.3


class Segmentation(Operator):
    """A network of one layer, which marks what is brighter than `LEVEL`."""

    def setup(self, spec):
        spec.input("image")
        spec.output("seg_image")

    @torch.no_grad()
    def compute(self, op_input, op_output, context):
        network, image = Convolution(3, 1, 1, kernel_size=1, conv_only=True), op_input.receive("image")
        network.conv.weight.fill_(1)
        network.conv.bias.fill_(-LEVEL)
        marked = network(torch.tensor(image.asnumpy()).float()[None, None])[0, 0] > 0
        op_output.emit(Image(marked.byte().numpy(), image.metadata()), "seg_image")


class Chain(Application):
    def compose(self):
        scans, out = map(Path, sys.argv[1:])
        source = ScanSourceOperator(self, input=scans, name="source")
        ours = ReconstructionOperator(self, bundle="acs", options={"output_dir": out}, name="reconstruction")
        network = Segmentation(self, name="network")
        segment = SegmentDescription("bright", codes.SCT.Organ, codes.SCT.Brain, "threshold", "1")
        writer = DICOMSegmentationWriterOperator(
            self, segment_descriptions=[segment], output_folder=out / "segmentations", name="writer"
        )
        self.add_flow(source, ours, {("scan", "scan")})
        self.add_flow(ours, network, {("image", "image")})
        self.add_flow(ours, writer, {("study_selected_series_list", "study_selected_series_list")})
        self.add_flow(network, writer, {("seg_image", "seg_image")})


if __name__ == "__main__":
    Chain([sys.argv[0]]).run()
