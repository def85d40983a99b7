"""A compiler from a JAX function of one parameter set to SIMD code, with one set in each lane.

`scalarize` turns the function's jaxpr into scalar operations (`ssa`), by the rules in `arithmetic`
and `arrays`. `codegen` writes them as LLVM IR, which `kernel` compiles and runs on the CPU.
"""
