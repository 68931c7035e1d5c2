"""From a case to checked settings, hooks and a mesh: all that `check` and a run have in common."""

from __future__ import annotations

import copy
import json
import logging
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType
from typing import TYPE_CHECKING, Any

from neko_py.case import Case
from neko_py.case.tree import split_path
from neko_py.case.wording import shown
from neko_py.components.folder import OutputFolder
from neko_py.errors import InputError, on_all_ranks
from neko_py.io.nmsh import read_nmsh
from neko_py.mesh.point_zones import flag_points, zones_by_name
from neko_py.parallel import Communicator
from neko_py.physics.clock import Clock
from neko_py.physics.fields import missing_field
from neko_py.physics.hooks import SIGNATURES, UserHooks
from neko_py.sem.basis import gll
from neko_py.settings import CaseSettings, UserFileKey

if TYPE_CHECKING:
    import numpy as np

    from neko_py.io.checkpoint import Checkpoint
    from neko_py.mesh.mesh import Mesh

log = logging.getLogger(__name__)

FileName = str | os.PathLike[str]
CaseSource = Case | Mapping[str, Any] | FileName

#: The hooks that run only if the case asks for them.
CALLERS = {
    "initial_conditions": 'initial condition of type "user"',
    "source_term": 'source term of type "user"',
    "dirichlet_conditions": 'boundary of type "user_velocity", "user_pressure" or "user"',
    "neumann_conditions": 'boundary of type "user_neumann"',
}


class Preparation:
    """A case after the `startup` hook and validation. It writes nothing."""

    def __init__(
        self,
        case: CaseSource,
        comm: Communicator,
        user: Any = None,
        restart: FileName | None = None,
        strict: bool = False,
    ) -> None:
        self.comm = comm
        with comm.agree():
            self.case = _own_copy(case)
            self.params = self.case.params
        if isinstance(user, str | os.PathLike):
            self.params["user_file"], user = self._located(user), None
        if restart is not None:
            self.params["restart_file"] = self._located(restart)
        with comm.agree():
            if user is None:
                user = self.case.validate(UserFileKey).user_file
        self.hooks = UserHooks(user)
        self.hooks.call("startup", self.params)
        with comm.agree():
            self.settings = self.case.validate(CaseSettings)
            self.settings.check_hooks(self.hooks)
            self._check_field_names()
            self._report_unknown_keys(user, strict)
        self._report_idle_hooks()
        self._report_idle_eddies()
        #: Flags this rank's points in each point zone, once there is a mesh.
        self.zones: dict[str, np.ndarray] = {}
        self.clock = Clock(self.settings.time)
        self.hooks.clock, self.hooks.simulation = self.clock, self

    def mesh(self) -> Mesh:
        """Read or generate the mesh, let `mesh_setup` move it, and check it for the components."""
        settings = self.settings
        if settings.mesh_file:
            mesh = read_nmsh(settings.mesh_file, self.comm, balance=settings.load_balancing)
        else:
            assert settings.mesh is not None
            mesh = settings.mesh.build(self.comm, balance=settings.load_balancing)
        if settings.point_zones:
            self._flag_zones(mesh)
        self.hooks.call("mesh_setup", mesh, self.hooks.time())
        for component in settings.simulation_components:
            component.check(mesh)
        return mesh

    def _flag_zones(self, mesh: Mesh) -> None:
        coordinates = mesh.coordinates(gll(self.settings.numerics.polynomial_order + 1)[0])
        self.zones = flag_points(zones_by_name(self.settings.point_zones), coordinates)
        for zone in self.settings.point_zones:
            if not self.comm.any(self.zones[zone.name].any()) and self.comm.rank == 0:
                log.warning(f'The point zone "{zone.name}" holds no point of the mesh.')

    def checkpoint(self, mesh: Mesh) -> Checkpoint | None:
        """The checkpoint to restart from, if the case names one."""
        path = self.settings.restart_file
        if path is None:
            return None
        from neko_py.io.checkpoint import read_checkpoint

        checkpoint = read_checkpoint(path, mesh)
        if not {"clock", "fluid", "last_step"} <= checkpoint.values.keys():
            raise on_all_ranks(InputError(f"Checkpoint {path}: it holds no state of a run."))
        order = self.settings.numerics.polynomial_order
        if checkpoint.n != order + 1:
            message = (
                f"Checkpoint {path}: its polynomial order is {checkpoint.n - 1}, but the case has "
                f'{order}. To change the order, start from a field file: initial condition "field".'
            )
            raise on_all_ranks(InputError(message))
        stored = [scalar["name"] for scalar in checkpoint.values.get("scalars", ())]
        wanted = [name for _, name, _ in self.settings.enabled_scalars()]
        if stored != wanted:
            message = (
                f"Checkpoint {path}: its scalars are {shown(stored)}, but the case has "
                f"{shown(wanted)}. To change them, start from a field file: "
                'initial condition "field".'
            )
            raise on_all_ranks(InputError(message))
        return checkpoint

    def output_folder(self) -> OutputFolder:
        """The folder for the output, checked but not yet made."""
        path = Path(os.path.expanduser(self.settings.output_directory))
        folder = OutputFolder(path, self.settings.input_files(), self.comm)
        folder.check()
        return folder

    def _located(self, name: FileName) -> str:
        """A file named outside the case means the one in the working folder, if that exists."""
        if not os.fspath(name).strip():
            raise InputError("The name of the user file or the checkpoint is empty.")
        beside_case = os.path.join(self.case.folder, name)
        elsewhere = not os.path.exists(name) and os.path.exists(beside_case)
        return os.path.abspath(beside_case if elsewhere else os.path.expanduser(name))

    def _check_field_names(self) -> None:
        """With the hook `initialize`, which may add fields, this has to wait until it has run."""
        settings = self.settings
        made = [name for item in settings.simulation_components for name in item.fields_made()]
        known = [*settings.fields_made(), *settings.property_fields(self.hooks), *made]
        for key, name in settings.fields_read().items():
            if name not in known and not self.hooks.has("initialize"):
                raise missing_field(key, name, known)

    def _report_idle_eddies(self) -> None:
        used = self.settings.fields_read().values()
        for component in self.settings.simulation_components:
            name = getattr(component, "nut_field", None)
            if name and name not in used and self.comm.rank == 0:
                log.warning(f'The eddy viscosity acts on nothing, since no nut_field is "{name}".')

    def _report_idle_hooks(self) -> None:
        needed = self.settings.needed_hooks()
        if self.settings.enabled_scalars():  # the mesh may mark boundaries that call it
            needed["dirichlet_conditions"] = ""
        for hook, caller in CALLERS.items():
            if self.hooks.has(hook) and hook not in needed and self.comm.rank == 0:
                log.warning(f"The hook {hook} is never called, since the case has no {caller}.")

    def _report_unknown_keys(self, user: Any, strict: bool) -> None:
        # Most hooks have not run yet, so a key counts as read if their code spells it out.
        words = {part for text in _texts_in_hooks(user) for part in split_path(text)}
        for path in _paths_to(words, json.loads(self.case.to_json())["case"]):
            self.params.get(path)
        warnings = self.case.unknown_keys(self.settings)
        if strict and warnings:
            raise InputError("\n  ".join(["Under --strict every key must count:", *warnings]))
        if self.comm.rank == 0:
            for warning in warnings:
                log.warning(warning)


def _own_copy(case: CaseSource) -> Case:
    """A case that hooks can edit without effect on other simulations."""
    if isinstance(case, Case):
        return copy.deepcopy(case)
    return Case.from_dict(case) if isinstance(case, Mapping) else Case.load(case)


def _texts_in_hooks(user: Any) -> Iterator[str]:
    """The string literals of the user's code, if that code uses `params`."""
    if isinstance(user, Path):
        codes = [compile(user.read_bytes(), str(user), "exec", dont_inherit=True)]
    else:
        named = user.get if isinstance(user, Mapping) else lambda name: getattr(user, name, None)
        hooks = map(named, SIGNATURES)
        codes = [code for hook in hooks if (code := getattr(hook, "__code__", None))]
    constants: list[Any] = list(codes)
    for constant in constants:
        if isinstance(constant, CodeType | tuple | frozenset):
            constants += constant.co_consts if isinstance(constant, CodeType) else constant
    codes = [code for code in constants if isinstance(code, CodeType)]
    if any("params" in (*code.co_names, *code.co_varnames, *code.co_cellvars) for code in codes):
        yield from (text for text in constants if isinstance(text, str))


def _paths_to(keys: set[str], node: Any, above: str = "case") -> Iterator[str]:
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            if key in keys:
                yield f"{above}.{key}"
            yield from _paths_to(keys, child, f"{above}.{key}")
