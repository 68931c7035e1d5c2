"""What all mesh generators share."""

from abc import abstractmethod

import numpy as np

from neko_py.case.settings import Registry, SettingError, Typed
from neko_py.errors import InputError, on_all_ranks
from neko_py.mesh.elements import Elements
from neko_py.mesh.mesh import Mesh
from neko_py.parallel import Communicator

#: Field files number their elements with 32 bits.
MOST_ELEMENTS = 2**31 - 1
#: Linking this many takes several gigabytes, and a flow on them far more.
MOST_ELEMENTS_A_RANK = 2**21


class MeshGenerator(Typed):
    """A mesh of which any element can be made without the others."""

    @property
    @abstractmethod
    def element_count(self) -> int:
        """How many elements the whole mesh has."""

    @abstractmethod
    def generate(self, element_ids: np.ndarray) -> Elements:
        """The elements with these ascending numbers, of which there may be none."""

    def build(self, comm: Communicator | None = None, balance: bool = True) -> Mesh:
        """Make a slice on each rank, then partition and link the whole. Collective."""
        comm, name = comm or Communicator(), f"The {self.type} mesh"
        ranks_needed = -(-self.element_count // MOST_ELEMENTS_A_RANK)
        if ranks_needed > comm.size:
            message = (
                f"{name} would have {self.element_count:,} elements, but one rank takes at most "
                f"{MOST_ELEMENTS_A_RANK:,}. Lower mesh.elements, or use at least "
                f"{ranks_needed} ranks."
            )
            raise on_all_ranks(InputError(message))
        share = comm.share(self.element_count)
        with comm.agree():
            elements = self.generate(np.arange(share.start, share.stop, dtype=np.int64))
        return Mesh(comm, elements, name, balance)

    def _check_element_count(self) -> None:
        if self.element_count > MOST_ELEMENTS:
            raise SettingError(
                "elements",
                f"that makes {self.element_count:,} elements; the limit is {MOST_ELEMENTS:,}.",
            )


mesh_generators: Registry[MeshGenerator] = Registry("mesh")
