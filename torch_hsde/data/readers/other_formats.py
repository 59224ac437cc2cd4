"""Formats that are known and not read, with the line of another library that reads each."""

from pathlib import Path

# Patterns of a file's name; the format; neo's class for it; and whether that class takes the folder.
_NEO = (
    ("*.res.[0-9]* *.clu.[0-9]*", "NeuroScope (Klusters)", "", True),
    ("*.nev *.ns[1-6]", "Blackrock", "BlackrockIO", False),
    ("*.plx", "Plexon", "PlexonIO", False),
    ("*.pl2", "Plexon", "Plexon2IO", False),
    ("*.nex", "NeuroExplorer", "NeuroExplorerIO", False),
    ("*.smr", "Spike2", "Spike2IO", False),
    ("*.smrx", "Spike2", "CedIO", False),
    ("*.rhd *.rhs", "Intan", "IntanIO", False),
    ("*.abf", "Axon", "AxonIO", False),
    ("*.wcp", "WinWCP", "WinWcpIO", False),
    ("*.ibw *.pxp", "Igor", "IgorIO", False),
    ("*.nix", "NIX", "NixIO", False),
    ("*.kwik", "Klusta", "KwikIO", False),
    ("*.rec", "SpikeGadgets", "SpikeGadgetsIO", False),
    ("*.brw", "3Brain", "BiocamIO", False),
    ("*.trc", "Micromed", "MicromedIO", False),
    ("*.ncs *.nse *.ntt *.nst", "Neuralynx", "NeuralynxIO", True),
    ("*.tsq *.tev *.tbk *.sev", "Tucker-Davis", "TdtIO", True),
    ("*.oebin", "Open Ephys", "OpenEphysBinaryIO", True),
    ("*.continuous *.spikes", "Open Ephys", "OpenEphysIO", True),
    ("*.ap.bin *.lf.bin *.ap.meta *.lf.meta", "SpikeGLX", "SpikeGLXIO", True),
)
_TO_EXPORT = {
    ".isxd": "an Inscopix file; export its cell traces as CSV",
    ".slp": "a SLEAP project; export an analysis file, and give it as the `behavior` of a recording",
    ".xls": "an old Excel workbook; save it as .xlsx or .csv",
    ".ods": "an OpenDocument sheet; save it as .xlsx or .csv",
    ".nc": "a NetCDF file; pass xarray.load_dataset(path) to `read`",
    ".fdt": "the data of an EEGLAB file; name the .set beside it",
    ".pkl": "a pickle, which could run code; if you trust it, load it and pass its contents to `read`",
}


def refuse_other_format(path: Path) -> None:
    """Raises a ValueError that says how to read a file, or a folder's files, if their format is known."""
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        for patterns, name, reader, takes_folder in _NEO:
            if any(Path(file.name.lower()).match(pattern) for pattern in patterns.split()):
                where = repr(str(file.parent if takes_folder else file))
                clusters = file.name.replace(".res.", ".clu.")
                line = (
                    f"neo.io.{reader}({where}).read_block()"
                    if reader
                    else f"pynapple.EphysReader({where}, format='neuroscope')[{clusters!r}]"
                )
                raise ValueError(
                    f"{file.name} is in {name}'s format, which is not read here; pass `read` the result of {line}."
                )
    if path.suffix.lower() in _TO_EXPORT:
        raise ValueError(f"{path.name} is {_TO_EXPORT[path.suffix.lower()]}.")
