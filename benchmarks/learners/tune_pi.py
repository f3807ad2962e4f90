"""Search for a plant's PI gains, by CMA-ES on episodes that no report uses. Needs cma."""

import argparse

import numpy as np

from benchmarks.tasks import plants

_EPISODES, _GENERATIONS = 4, 45
_STARTS = [(p, share * p) for p in (-3, -1, 1, 2, 3, 4.5) for share in (0.05, 0.4)]


def search(name: str) -> list:
    import cma

    plant = plants.PLANTS[name]()
    shape = (plant.action_space.shape[0], 1 + 2 * len(plant.errors(plant.reset(seed=0)[0])))

    def gains(x: np.ndarray) -> np.ndarray:
        """Fine near 0, and reaching far."""
        return 0.3 * np.sinh(np.reshape(x, shape))

    # From the best of some loops that pair each actuator with one error.
    pairs = np.eye(shape[0], shape[1] // 2)
    starts = [np.c_[np.zeros(shape[0]), p * pairs, i * pairs].ravel() for p, i in _STARTS]
    first = min(starts, key=lambda x: plants.cost(plant, plants.PI(plant, gains(x)), range(8))[0])
    strategy = cma.CMAEvolutionStrategy(first, 0.4, {"seed": 1, "verbose": -9})
    for generation in range(_GENERATIONS):
        tried, seeds = strategy.ask(), range(_EPISODES * generation, _EPISODES * (generation + 1))
        strategy.tell(
            tried, [plants.cost(plant, plants.PI(plant, gains(x)), seeds)[0] for x in tried]
        )
    return gains(strategy.mean).round(3).tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="+", choices=plants.PLANTS)
    for plant_name in parser.parse_args().plants:
        print(f'"{plant_name}": {search(plant_name)},', flush=True)
