"""The names of formats and methods. They stand alone so that `rags --help` stays light."""

FORMATS = (
    "trec",
    "json",
    "letor",
    "preflib",
    "list",
    "long",
    "wide",
    "csv",
    "tsv",
    "parquet",
    "xlsx",
)
OUTPUT_FORMATS = ("trec", "csv", "tsv", "json")

# Each fusion method, and the options that apply to it.
METHODS = {
    "geomean": ("weights", "depth", "listed", "universe", "orthant", "impute"),
    "rrf": ("weights", "depth", "k"),
    "borda": ("weights", "depth", "listed", "universe"),
    "median": ("weights", "depth", "listed", "universe"),
    "combsum": ("weights", "depth", "scaling"),
    "combmnz": ("weights", "depth", "scaling"),
    "rra": ("weights", "depth", "universe"),
}
