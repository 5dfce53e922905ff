"""One module for each command, found by its presence here.

The first line of a module's docstring is the command's help. It defines `add_arguments(parser)` and
`run(arguments)`, and raises `InputError` for anything that the user can mend.
"""
