"""The PSM formats that we read ourselves. A new one is a module here and an entry in FORMATS."""

from msequip_plugin.inputs.engines import crux, msgf_tsv, mzid, pepxml, pin, xtandem

FORMATS = {
    module.FORMAT.name: module.FORMAT for module in (mzid, pepxml, xtandem, pin, msgf_tsv, crux)
}
