"""From a JAX function to a fast program. `lanes` rewrite small steps for the `device`; a `program` compiles
the result and keeps it in the `store` under its `fingerprint`.
"""

from jaxepi.compiler.device import by_device
from jaxepi.compiler.fingerprint import fingerprint, fingerprint_with_text
from jaxepi.compiler.program import Program, in_lanes

__all__ = ["Program", "by_device", "fingerprint", "fingerprint_with_text", "in_lanes"]
