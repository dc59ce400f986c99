"""An earlier name of the validator."""

from hybrid_recon.engine.training import Validator

psnr_validator = Validator
