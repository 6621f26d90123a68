"""IPPO on one matrix game as a single jitted scan, with our IPPO's networks and updates."""

from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax

BATCH, EPOCHS, HIDDEN, CLIP, ENTROPY = 256, 4, (64, 64), 0.2, 0.01
RATES = {"actor": 1e-3, "critic": 3e-3}


def _network(key, outputs, last_scale):
    layers = []
    for a, b in pairwise([1, *HIDDEN, outputs]):
        key, own = jax.random.split(key)
        layers.append((jax.random.uniform(own, (a, b), minval=-1) * a**-0.5, jnp.zeros(b)))
    return [*layers[:-1], (layers[-1][0] * last_scale, layers[-1][1])]


def _run(layers, x):
    for weight, bias in layers[:-1]:
        x = jnp.tanh(x @ weight + bias)
    return x @ layers[-1][0] + layers[-1][1]


def _outputs(team, obs):
    return jax.nn.log_softmax(_run(team["actor"], obs)), _run(team["critic"], obs)[:, 0]


def _loss(team, obs, actions, old_logs, advantages, targets):
    logs, values = _outputs(team, obs)
    ratio = jnp.exp(((logs - old_logs) * actions).sum(axis=1))
    surrogate = jnp.minimum(advantages * ratio, advantages * ratio.clip(1 - CLIP, 1 + CLIP))
    entropy = -(jnp.exp(logs) * logs).sum(axis=1)
    return (jnp.square(values - targets) - surrogate - ENTROPY * entropy).mean()


@partial(jax.jit, static_argnames="updates")
def _train(key, payoffs, obs, updates):
    """Two teams with two actions each. `payoffs` is indexed by how many play the second."""
    players = payoffs.shape[1] - 1
    adam = optax.partition(
        {
            n: optax.adam(optax.cosine_decay_schedule(r, EPOCHS * updates, 0.01))
            for n, r in RATES.items()
        },
        {name: name for name in RATES},
    )

    def start(key):
        first, second = jax.random.split(key)
        team = {"actor": _network(first, 2, 0), "critic": _network(second, 1, 1)}
        return team, adam.init(team)

    def learn(state, outputs, actions, paid):
        targets = (paid.repeat(players) - payoffs.mean()) / payoffs.std()
        advantages = targets - outputs[1]
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        samples = obs, jax.nn.one_hot(actions, 2), outputs[0], advantages, targets

        def epoch(state, _):
            changes, moments = adam.update(jax.grad(_loss)(state[0], *samples), state[1])
            return (optax.apply_updates(state[0], changes), moments), None

        return jax.lax.scan(epoch, state, length=EPOCHS)[0]

    def update(states, key):
        outputs = [_outputs(team, obs) for team, _ in states]
        actions = [
            jax.random.categorical(own, logs, shape=(BATCH * players,))
            for own, (logs, _) in zip(jax.random.split(key), outputs)
        ]
        first, second = (team.reshape(BATCH, players).sum(axis=1) for team in actions)
        return list(map(learn, states, outputs, actions, payoffs[:, first, second])), None

    keys = jax.random.split(key, updates + 2)
    states, _ = jax.lax.scan(update, [start(keys[0]), start(keys[1])], keys[2:])
    return [jnp.exp(_outputs(team, obs)[0][0]) for team, _ in states]


def train_ippo(game, steps, merged=False):
    """Both teams' strategies. If `merged`, networks run on one observation for all agents."""
    obs = jnp.ones((1 if merged else BATCH * game.team_sizes[0], 1))
    payoffs = jnp.asarray(game.payoffs.reshape(2, *game.table_shape), jnp.float32)
    found = _train(jax.random.key(0), payoffs, obs, -(-steps // BATCH))
    return [x / x.sum() for x in (np.asarray(x, float) for x in found)]
