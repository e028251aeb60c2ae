"""`python -m msequip_plugin` is the `msequip` command."""

from msequip_plugin.cli import main

main(prog_name="msequip")
