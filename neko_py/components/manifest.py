"""The file that tells `Results` what a folder holds."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from neko_py.io.writing import OutputFile

if TYPE_CHECKING:
    from neko_py.components.component import RunView

MANIFEST, MANIFEST_VERSION = "neko_py_run.json", 1


def write_manifest(
    run: RunView, case_json: str, outputs: Mapping[str, Any], same_run: bool
) -> None:
    space, path = run.space, run.folder.path / MANIFEST
    setup = {
        "elements": space.mesh.global_count,
        "polynomial order": space.order,
        "points": space.global_points,
        "volume": space.volume,
        "ranks": space.comm.size,
        "back end": space.backend.description,
    }
    content = {"version": MANIFEST_VERSION, "setup": setup, "outputs": outputs}
    content["case"] = json.loads(case_json)["case"]
    if not same_run:
        run.folder.make_way_for(path)
    with OutputFile(path, "Run description", space.comm) as file:
        file.write_once([(0, json.dumps(content, indent=1).encode())])
