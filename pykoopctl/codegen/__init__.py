"""A controller as C: written to a folder, or compiled and called from Python."""

from pykoopctl.codegen.compiled import compiled
from pykoopctl.controllers.controller import Controller

Controller._compiler = compiled
