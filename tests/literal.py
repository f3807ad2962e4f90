"""The paper's algorithms, line by line, in NumPy and float64. Slow on purpose."""

import numpy as np


def gram(x, y, bandwidth):
    return np.exp(-0.5 * (((x[:, None] - y[None]) / bandwidth) ** 2).sum(-1))


def komp(points, weights, bandwidth, budget, jitter=1e-9):
    """Algorithm 2: a least-squares fit for every candidate, measured against the input."""
    k = gram(points, points, bandwidth) + jitter * np.eye(len(points))

    def project(kept):
        w = np.zeros(len(points))
        w[kept] = np.linalg.solve(k[np.ix_(kept, kept)], k[kept] @ weights)
        return w, np.sqrt(max((w - weights) @ k @ (w - weights), 0))

    kept, w = list(range(len(points))), weights
    while kept:
        fits = [project([i for i in kept if i != j]) for j in kept]
        best = np.argmin([error for _, error in fits])
        if fits[best][1] > budget:
            break
        w = fits[best][0]
        del kept[best]
    return points[kept], w[kept]


def distance(points, weights, other_points, other_weights, bandwidth):
    x, w = np.concatenate([points, other_points]), np.concatenate([weights, -other_weights])
    return np.sqrt(max(w @ gram(x, x, bandwidth) @ w, 0))


def atoms(f):
    live = np.asarray(f.live)
    return np.asarray(f.points, float)[live], np.asarray(f.weights, float)[live]


def learn(config, batches, actions):
    """Algorithm 1, 3 or Hybrid on fixed batches, maximizing over ``actions``. Yields each Q."""
    sigma, gamma = np.array(config.bandwidth), config.discount
    points, weights, z = np.zeros((0, len(sigma))), np.zeros(0), 0.0
    for t, batch in enumerate(batches):
        alpha = config.step_size * (1 + t / config.decay_steps) ** -config.step_size_decay
        beta = config.averaging_rate * (1 + t / config.decay_steps) ** -config.averaging_rate_decay
        new = []
        for s, a, r, s2, terminal, exploratory in zip(*batch[:6], strict=True):
            options = np.array([[*s2, *action] for action in actions])
            values = gram(options, points, sigma) @ weights
            x, x2 = np.array([*s, *a]), options[values.argmax()]
            g = 0 if terminal else gamma
            best = np.clip(values.max(), config.value_min, config.value_max)
            delta = r + g * best - (gram(x[None], points, sigma) @ weights)[0]
            z = (1 - beta) * z + beta * delta
            new.append((x, alpha * z / config.batch_size))
            if config.rule == "kq" or (config.rule == "hybrid" and exploratory):
                slope = g if best == values.max() else 0  # of the clipped target
                new.append((x2, -alpha * slope * z / config.batch_size))
        points = np.concatenate([points, [x for x, _ in new]])
        weights = np.concatenate([(1 - alpha * config.regularizer) * weights, [w for _, w in new]])
        points, weights = komp(points, weights, sigma, config.parsimony * alpha**2)
        yield points, weights
