"""A botnet against a network's firewalls."""

from collections.abc import Sequence
from dataclasses import dataclass

from team_symmetric_envs.envs.scenario import Counts, Outcome, Scenario, State, parameter


@dataclass(kw_only=True)
class BotnetDefense(Scenario):
    """Zero-sum. Each of the firewalls' actions counters one of the bots'."""

    teams = {"bots": ("lurk", "spread", "attack"), "firewalls": ("scan", "patch", "filter")}
    levels = {"compromised": 6, "alert": 4}
    team_sizes: Sequence[int] = (3, 3)
    damage: float = parameter(3.0, 0, 100, "harm from an unfiltered attack by every host")
    infection: float = parameter(2.0, 0, 5, "hosts gained when all bots spread unopposed")
    cleanup: float = parameter(2.5, 0, 5, "hosts cleaned when all firewalls scan at top alert")
    filter_cost: float = parameter(0.5, 0, 100, "good traffic lost when all firewalls filter")

    def play(self, state: State, counts: Counts) -> Outcome:
        (lurk, spread, attack), (scan, patch, filtering) = self.shares(counts)
        compromised, alert = state["compromised"], state["alert"]
        held, vigilance = compromised / 5, 0.4 + 0.2 * alert
        harm = self.damage * held * attack * (1 - vigilance * filtering)
        stolen = 0.5 * held * lurk * (1 - scan)
        gain = harm + stolen + self.filter_cost * filtering
        infected = self.infection * spread * (1 - 0.9 * patch)
        cleaned = self.cleanup * vigilance * scan * held
        return (gain, -gain), {
            "compromised": compromised + infected - cleaned,
            "alert": alert + 1.5 * attack + 0.5 * spread - 0.8,
        }
