"""What the text of a compiled program shows."""

import re
from collections.abc import Iterator

_COMPUTATION = re.compile(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_CALLED = re.compile(r"calls=(%[\w.-]+)")


def kernels(text: str) -> int:
    """The fusions and library calls, without those nested in a fusion."""
    bodies = dict(_COMPUTATION.findall(text))
    fused = {name for line in _fusions(text) for name in _CALLED.findall(line)}
    launching = "".join(body for name, body in bodies.items() if name not in fused)
    return launching.count(" fusion(") + launching.count(" custom-call(")


def loops(text: str) -> int:
    return text.count(" while(")


def triton_concatenations(text: str) -> list[str]:
    """The concatenations inside Triton fusions, each by the operation that it came from."""
    bodies = dict(_COMPUTATION.findall(text))

    def inside(caller: str) -> Iterator[str]:
        for name in _CALLED.findall(caller):
            yield from bodies[name].splitlines()
            yield from inside(bodies[name])

    triton = (line for line in _fusions(text) if '"kind":"__triton' in line)
    found = (line for fusion in triton for line in inside(fusion) if " concatenate(" in line)
    return sorted({_origin(line) for line in found})


def _fusions(text: str) -> list[str]:
    return [line for line in text.splitlines() if " fusion(" in line]


def _origin(line: str) -> str:
    result = line.partition(" concatenate(")[0].strip()
    source = re.search(r'op_name="([^"]*)"', line)
    return f"{result} from {source[1]}" if source else result
