"""What a migration makes of an older release's arrays."""

import literal
import numpy as np
from probes import TESTS

from kqjax.storage.folder import Folder

FIXTURES = TESTS / "fixtures"


def test_an_old_buffer_gets_the_ends_of_its_episodes():
    record = Folder(FIXTURES / "format-3/model-based").load()
    assert record.settings["env"] == "Pendulum-v1"
    assert np.flatnonzero(record.state["agent.buffer.rows"][0, :, -2] < 0).tolist() == [199]


def test_an_old_root_becomes_triangular_and_stays_the_root_of_its_atoms():
    state = Folder(FIXTURES / "format-1/prioritized").load().state
    f = {name.rpartition(".")[2]: x[0] for name, x in state.items() if "expansion" in name}
    order = f["order"]
    atoms, root = f["centers"].T[:order], f["root"][:order, :order]
    assert order > 5
    assert f["live"][:order].all()
    assert not np.triu(f["root"], 1).any()
    gram = literal.gram(atoms, atoms, f["bandwidth"])
    np.testing.assert_allclose(root @ gram @ root.T, np.eye(order), atol=0.01)
