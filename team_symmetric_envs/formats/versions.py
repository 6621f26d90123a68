"""The version check that every stored format shares."""

from team_symmetric_envs.errors import GameError


def check_version(found: object, supported: int, what: str) -> None:
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise GameError(f"The {what} needs a whole-number 'version', and has {found!r}.")
    if found > supported:
        raise GameError(
            f"The {what} has format version {found}, which is newer than version {supported} that "
            "this release reads. Upgrade team-symmetric-marl."
        )
