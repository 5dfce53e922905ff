"""A model's NumPy code, traced once and compiled to machine code that kernels call by address.

`rule` compiles the rule and `sensing` lays out the sensors. `formulas` compiles any other arrays that depend
on parameters. Kernels call them through `calls`. Underneath, `language.symbols` records what NumPy code does,
`programs` simplifies the record for each kind of state, and `native` hands that to LLVM.
"""
