"""The entry point of `delac`.

Importing `rllib_delac` loads RLlib, to register with Tune. Under this module that waits until a
command needs it, so help, argument errors and reports come at once.
"""


def main() -> int:
    from rllib_delac.cli.main import main as run

    return run()
