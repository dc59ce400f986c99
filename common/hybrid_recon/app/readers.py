"""The table of raw formats. To add one, write a module with its `Reader`, and give it a line here."""

from hybrid_recon.formats.table import Format

_HDF5 = (".h5", ".hdf5")

# Where two readers recognise a path, the earlier one has it.
FORMATS = [
    Format(
        "a scan description", "hybrid_recon.formats.description_reader:DescriptionReader", (".yaml", ".yml", ".json")
    ),
    # MRI
    Format("ISMRMRD", "hybrid_recon.mri.io.mrd.reader:MrdReader", (*_HDF5, ".mrd", ".ismrmrd")),
    Format("fastMRI", "hybrid_recon.mri.io.fastmri:FastMriReader", _HDF5),
    Format("Siemens twix", "hybrid_recon.mri.io.twix.reader:TwixReader", (".dat",), owns_endings=False),
    Format("Bruker ParaVision", "hybrid_recon.mri.io.bruker.reader:BrukerReader"),
    Format("BART", "hybrid_recon.mri.io.bart:BartReader", (".cfl",)),
    Format("bare k-space", "hybrid_recon.mri.io.bare_array:BareKspaceReader", (".npy",)),
    # CT
    Format("Data Exchange", "hybrid_recon.ct.io.data_exchange:DataExchangeReader", _HDF5),
    Format("NXtomo", "hybrid_recon.ct.io.nxtomo:NxTomoReader", (".nxs", ".nx", *_HDF5)),
    Format("Zeiss", "hybrid_recon.ct.io.zeiss:ZeissReader", (".txrm",)),
    Format("Nikon", "hybrid_recon.ct.io.nikon:NikonReader", (".xtekct",)),
    Format("SkyScan", "hybrid_recon.ct.io.skyscan:SkyScanReader", (".log",), owns_endings=False),
    Format("RTK", "hybrid_recon.ct.io.rtk:RtkReader", (".xml",), owns_endings=False),
    Format("DICOM-CT-PD", "hybrid_recon.ct.io.dicom_ct_pd:CtPdReader"),
    # PET
    Format("PETSIRD", "hybrid_recon.pet.io.petsird.reader:PetsirdReader", (".petsird",)),
    Format("Interfile", "hybrid_recon.pet.io.description:InterfileReader", (".hs", ".hdr"), owns_endings=False),
]

DESCRIPTION_KINDS = {
    "mri": "hybrid_recon.mri.io.description:read_mri_description",
    "mri_radial": "hybrid_recon.mri.io.radial_description:read_radial_description",
    "mri_trajectory": "hybrid_recon.mri.io.trajectory_description:read_trajectory_description",
    "mri_dynamic": "hybrid_recon.mri.io.dynamic_description:read_dynamic_description",
    "ct": "hybrid_recon.ct.io.description:read_ct_description",
    "pet": "hybrid_recon.pet.io.description:read_pet_description",
}
