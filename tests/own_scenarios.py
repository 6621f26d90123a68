"""Scenarios beyond the built-in five. Markets, Patrol and Harbour helped choose no default."""

from dataclasses import dataclass, replace

import numpy as np

import team_symmetric_envs as tse


@dataclass(kw_only=True)
class Pasture(tse.Scenario):
    """576 states and smooth payoffs: two herds graze two fields, and crowd each other."""

    teams = {"goats": ("north", "south", "rest"), "sheep": ("north", "south", "rest")}
    levels = {"north": 24, "south": 24}
    team_sizes: tuple[int, int] = (50, 50)

    def play(self, state, counts):
        goats, sheep = self.shares(counts)
        rewards, following = [0, 0], {}
        for field, name in enumerate(self.levels):
            grass, load = state[name] / 23, goats[field] + sheep[field]
            bite = grass * np.exp(-0.6 * load)
            rewards[0] += goats[field] * (3 * bite - 0.4 - 0.3 * field)
            rewards[1] += sheep[field] * (2 * bite - 0.5 + 0.3 * field)
            following[name] = state[name] + 0.6 + 6 * grass * (1 - grass) - 6 * load * bite
        return rewards, following


@dataclass(kw_only=True)
class Duel(tse.Scenario):
    """Zero-sum rock, paper, scissors, whose stakes move with who has been winning."""

    teams = {"blue": ("rock", "paper", "scissors"), "red": ("rock", "paper", "scissors")}
    levels = {"lead": 5, "weather": 3}
    team_sizes: tuple[int, int] = (50, 50)

    def play(self, state, counts):
        blue, red = self.shares(counts)
        lead, weather = state["lead"], state["weather"]
        stakes = [1 + (weather == k) + 0.2 * k * lead for k in range(3)]
        won = sum(stakes[k] * (blue[k] * red[k - 1] - red[k] * blue[k - 1]) for k in range(3))
        gain = won + 0.1 * (lead - 2) + 0.3 * blue[0]
        return (gain, -gain), {
            "lead": lead + won + 0.2 * (2 - lead),
            "weather": [(0.7, weather), (0.3, (weather + 1) % 3)],
        }


@dataclass(kw_only=True)
class Markets(tse.Scenario):
    """Three teams of unequal size spread over five markets, and one of them is in fashion."""

    teams = dict.fromkeys(("large", "middling", "small"), tuple("abcde"))
    levels = {"fashion": 5, "wealth": 4}
    team_sizes: tuple[int, int, int] = (1000, 200, 30)

    def play(self, state, counts):
        shares, market = self.shares(counts), np.arange(5)[:, None]
        demand = (1 + (market == state["fashion"])) * (0.7 + 0.2 * state["wealth"])
        supply = 1.5 * shares[0] + shares[1] + 0.5 * shares[2]
        price = demand / (0.6 + supply)
        costs = [0.15 * ((market + 2 * team) % 5) for team in range(3)]
        rewards = [(own * (price - cost)).sum(axis=0) for own, cost in zip(shares, costs)]
        bored = 0.1 + 0.2 * (supply * (market == state["fashion"])).sum(axis=0)
        return rewards, {
            "fashion": [(1 - bored, state["fashion"]), (bored, (state["fashion"] + 2) % 5)],
            "wealth": 0.6 * state["wealth"] + supply[0] + supply[1] - 0.5 * supply[4],
        }


@dataclass(kw_only=True)
class Patrol(tse.Scenario):
    """Zero-sum hide and seek with four routes, where play cycles and teams are unequal."""

    teams = {"smugglers": tuple("nesw"), "guards": tuple("nesw")}
    levels = {"tide": 4, "funds": 5}
    team_sizes: tuple[int, int] = (300, 1000)

    def play(self, state, counts):
        (smugglers, guards), route = self.shares(counts), np.arange(4)[:, None]
        worth = 1 + 0.4 * ((route + state["tide"]) % 4)
        missed = np.exp(-(2 + 0.5 * state["funds"]) * guards)
        landed = (smugglers * worth * missed).sum(axis=0)
        caught = (smugglers * (1 - missed)).sum(axis=0)
        return (landed, -landed), {
            "tide": (state["tide"] + 1) % 4,
            "funds": state["funds"] + 3 * caught - 0.9 - 0.4 * state["funds"],
        }


@dataclass(kw_only=True)
class Reservoir(tse.Scenario):
    """640 states: farms and mills draw on one lake, and foul it."""

    teams = {"farms": ("dry", "drip", "flood"), "mills": ("idle", "clean", "dirty")}
    levels = {"water": 16, "silt": 10, "season": 4}
    team_sizes: tuple[int, int] = (50, 50)

    def play(self, state, counts):
        (_, drip, flood), (_, clean, dirty) = self.shares(counts)
        water, silt, season = state["water"] / 15, state["silt"] / 9, state["season"]
        warmth = np.sin(np.pi * season / 2)
        crop = np.tanh(water * (1.5 * drip + 2.5 * flood)) * (2 + warmth - silt)
        goods = 2 * np.tanh(2 * water * (clean + dirty)) * (1 - 0.3 * silt)
        rewards = crop - 0.6 * drip - 0.4 * flood, goods - 0.9 * clean - 0.4 * dirty
        left = state["water"] - water * (drip + 4 * flood + 1.5 * (clean + dirty))
        return rewards, {
            "water": [(0.6, left + 0.5), (0.4, left + 3 - warmth)],
            "silt": state["silt"] + 1.5 * dirty**2 + 0.5 * flood - 1.5 * silt,
            "season": [(0.5, season), (0.5, (season + 1) % 4)],
        }


@dataclass(kw_only=True)
class Harbour(tse.Scenario):
    """720 states: two lines of ships share berths and a yard, as tides and trade come and go."""

    teams = {"liners": ("wait", "unload", "rush"), "tramps": ("wait", "unload", "load")}
    levels = {"yard": 20, "wear": 12, "trade": 3}
    team_sizes: tuple[int, int] = (50, 50)

    def play(self, state, counts):
        (_, steady, rush), (_, unload, load) = self.shares(counts)
        yard, wear, trade = state["yard"] / 19, state["wear"] / 11, state["trade"]
        pace = (1 - 0.5 * wear) / (1 + 0.6 * (steady + 1.5 * rush + unload + load))
        fare = (1.5 + 0.6 * trade) * (1.3 - yard)
        landed, shipped = pace * (steady + 1.8 * rush), 2 * pace * load * yard
        rewards = (
            fare * landed - 0.25 * steady - 0.7 * rush,
            0.8 * fare * pace * unload + 1.5 * shipped - 0.2 * (unload + load),
        )
        return rewards, {
            "yard": state["yard"] + 4 * (landed + pace * unload - shipped) - 2.5 * yard,
            "wear": [(0.8, state["wear"] + 1.2 * rush + 0.3), (0.2, 0.6 * state["wear"])],
            "trade": [(0.75, trade), (0.25, (trade + 1) % 3)],
        }


def scenario(name, players):
    """A built-in scenario with this many players in every team."""
    teams = len(tse.parallel_env(name).teams)
    return type(tse.parallel_env(name).scenario)(team_sizes=(players,) * teams)


def without_table(game):
    """The same scenario, as if it were too large to tabulate."""
    twin = replace(game)
    twin.tabulated = False
    return twin


def random_profile(game, seed):
    rng = np.random.default_rng(seed)
    return [rng.dirichlet(np.ones(a), len(game.initial)) for a in game.roster.num_actions]
