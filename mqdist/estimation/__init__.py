"""From series to kernels, on plain arrays.

Start at `weighted`, the default method, which is one pass of `regression`. `likelihood` iterates
that pass, `memory` adds the slower equation that forecasts use, and `paper` is the paper's own
procedure. `methods` lists them. Around them, `patches` cuts a layout into batches of equations,
and `endogeneity` and `pooling` compute what needs several solved equations.
"""
