"""A TOML file's study, as the command builds it."""

from pykoopctl import __main__ as command
from pykoopctl.study.flags import parser


def read_study(path):
    options = parser().parse_args([str(path)])
    return command._study(options, command._document(options))
