"""Words in place of the names of columns and parameters."""

from jaxepi.analyses.shared.result import Result

_KNOWN = {
    "r0": "R0",
    "r_control": "R under the first measures",
    "rt": "Rt",
    "sd": "SD",
    "icu": "Intensive care",
    "died_out_early": "Chance of dying out early",
    "died_out_early_se": "Its standard error",
    "ended": "Chance of being over by the end",
}


class Words:
    def __init__(self, result: Result) -> None:
        self._labels = result.run["options"].get("labels") or {}
        self._symbols = (
            set(result.tables["parameters"]["parameter"]) if "parameters" in result.tables else set()
        )

    def __call__(self, name: object) -> str:
        """A parameter keeps its symbol too, since that is what the user has to type."""
        name = str(name)
        owner, _, last = name.rpartition(".")
        label = self._labels.get(last.partition("[")[0])
        if name in self._symbols:
            timing = {"start": "Start of", "end": "End of", "duration": "Length of"}.get(last)
            return f"{timing} {owner}" if owner and timing else f"{label} ({name})" if label else name
        plain = name.replace("_percent", " (%)").replace("_", " ")
        return label or _KNOWN.get(name) or plain[:1].upper() + plain[1:]
